"""Every command and option that a message names exists, and doing what a message says works."""

import ast
import json
import re
import shlex
import tomllib

import click
import pytest

from keytide.cli.main import keytide as cli
from tests.harness.admin import age_out, roll_back
from tests.harness.servers import ROOT

OF_OTHER_PROGRAMS = {"--decrypt"}


def all_texts():
    """Each string in the source, with the variable parts of an f-string as X."""
    packages = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"].values()
    for path in (path for package in packages for path in (ROOT / package).rglob("*.py")):
        tree = ast.parse(path.read_text())
        parts = {id(part) for node in ast.walk(tree) if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in ast.walk(tree):
            if isinstance(node, ast.JoinedStr):
                yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in parts:
                yield node.value


def commands(group=cli, path=()):
    for name in group.list_commands(click.Context(group)):
        command = group.get_command(click.Context(group), name)
        yield (*path, name), command
        if isinstance(command, click.Group):
            yield from commands(command, (*path, name))


def options_of(command):
    return {"--help", *(name for parameter in command.params for name in (*parameter.opts, *parameter.secondary_opts))}


def test_every_command_that_a_message_names_exists_with_its_options():
    known, hints = dict(commands()), {hint for text in all_texts() for hint in re.findall(r"`keytide ([^`]+)`", text)}
    assert len(hints) > 25
    for hint in hints:
        words = tuple(hint.split())
        command = (
            known.get(words[:2]) or known.get(words[:1]) or (cli if words[0] in ("X", "COMMAND", "--help") else None)
        )
        assert command, hint
        assert {word for word in words if word.startswith("--")} <= options_of(command), hint


def test_every_option_that_a_message_names_exists():
    known = options_of(cli).union(*(options_of(command) for _, command in commands()))
    named = {
        option for text in all_texts() if " " in text for option in re.findall(r"(?<![\w-])--[a-z][a-z-]*\b(?!-)", text)
    }
    assert len(named) > 25 and not named - known - OF_OTHER_PROGRAMS


@pytest.fixture
def run(shell):
    """As a user who has set KEYTIDE_AUTHORITY, which hints take for granted."""
    return lambda *words, **options: shell(*words, env={"KEYTIDE_AUTHORITY": "authority"}, **options)


def hint_in(text, start):
    found = re.search(rf"`({re.escape(start)}[^`]*)`", text)
    assert found, text
    return [word.replace("DIR", "authority") for word in shlex.split(found[1].removeprefix("keytide "))]


@pytest.mark.parametrize("in_bulk", [False, True])
def test_the_hint_on_dropped_groups_brings_them_back(fleet, run, in_bulk):
    fleet.enroll("a", groups="north site")
    (fleet.path / "list.txt").write_text("a\n")
    command = (
        "enroll",
        "--reissue",
        *(("--from", "list.txt", "--out-dir", "keys") if in_bulk else ("a", "-o", "a.key")),
    )
    run(*command, *hint_in(run(*command).out, "--reissue"))
    assert [holder.groups for holder in fleet.authority.holders()] == [("north site",)]


def test_a_dry_run_names_the_option_that_keeps_the_groups(fleet, run):
    fleet.enroll("a", groups="north")
    (fleet.path / "list.txt").write_text("a\n")
    command = ("enroll", "--reissue", "--from", "list.txt", "--out-dir", "keys")
    assert "--keep-groups keeps it" in run(*command, "--dry-run").out
    run(*command, "--keep-groups")
    assert [holder.groups for holder in fleet.authority.holders()] == [("north",)]


def test_an_event_leads_to_the_one_name_that_it_is_about(fleet, run):
    fleet.enroll("revoked"), fleet.enroll("live")
    fleet.authority.revoke("revoked"), fleet.authority.rotate()
    event = json.loads(run("watch", "--once", "--json").out)
    found = run("list", "--leaf", event["leaf"], "--generation", event["generation"], "--json")
    assert [row["name"] for row in json.loads(found.out)] == ["revoked"]
    assert "--generation" in run("list", "--leaf", event["leaf"]).err


def test_the_hint_after_a_long_outage(make_fleet, run):
    make_fleet(ago=30).authority.publish()
    run(*hint_in(run("publish", status=1).err, "keytide publish"))
    run("status")


def test_the_hint_for_a_stale_registry(fleet, run):
    fleet.enroll("a"), roll_back(fleet.authority, 0)
    run(*hint_in(run("publish", status=1).err, "keytide recover"))
    assert "a " in run("list").out


def test_the_hint_for_updates_that_have_aged_out(make_fleet, run):
    fleet = make_fleet(ago=2, partitions=1)
    home = ("--home", fleet.enroll("a").home.path)
    file = fleet.sender.encrypt(b"old", to="a")
    fleet.authority.publish(), fleet.next_period(), fleet.next_period()
    age_out(fleet.bus_url, fleet.topics.updates, 0, 2), run("subscribe", *home, "--once")
    run(*hint_in(run("decrypt", *home, input=file, status=None).err, "keytide publish"))
    run("subscribe", *home, "--once")
    assert run("decrypt", *home, input=file).out == "old"


def test_the_hints_of_a_rotation(fleet, run):
    fleet.enroll("a"), fleet.authority.publish()
    run(*hint_in(run("retire", 1, status=1).err, "keytide rotate"))
    said = run("rotate").err
    assert "upgrade devices that run the first release (0.1)" in said
    assert "is retired" in run(*hint_in(said, "keytide retire")).out


def test_status_counts_the_holders_that_an_old_master_key_can_follow(fleet, run, age_key):
    fleet.enroll("bare"), fleet.enroll("gone"), fleet.authority.revoke("gone"), fleet.authority.publish()
    fleet.authority.enroll("wrapped", fleet.path / "wrapped.key", wrap_to=age_key[1])
    assert json.loads(run("status", "--json").out)["unwrapped"] == 1
    assert re.search("Without --wrap-to +1 holder", run("status").out)
