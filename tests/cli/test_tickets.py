"""Tickets and devices, by the commands."""

import json
import re
import shlex

import click
import pytest

from keytide.cli.main import keytide
from keytide.relay import CommandLimits
from keytide.schemas.errors import InputError, KeytideError
from tests.harness.fleet import relay_for
from tests.harness.relays import start_relay
from tests.harness.saved_forms import SAVED_FORMS
from tests.harness.tickets import AgeKey, answering, live

AUTHORITY = ("--authority", "authority")


@pytest.fixture
def run(fleet, capsys, monkeypatch):
    """A command in this process, which costs far less than one of its own."""
    monkeypatch.chdir(fleet.path)
    for module in ("device.join", "authority.holder_options"):
        monkeypatch.setattr(f"keytide.cli.{module}.start_logging", lambda: None)
    fleet.authority.publish()

    def run(*words):
        try:
            keytide.main(list(map(str, words)), "keytide", standalone_mode=False)
        except SystemExit as end:
            assert end.code == 0
        return capsys.readouterr()

    return run


def test_a_factory_enrols_by_one_ticket_and_undoes_its_leak(fleet, shell, run):
    relay = start_relay(shell, fleet, "--accept-commands")
    terms = ("--relay", relay.url, "--names", "pump-*", "--group", "pumps", "--uses", 3, "--expires", "2d")
    made = shell("ticket", "create", *AUTHORITY, *terms, "--qr")
    (ticket,), identifier = made.out.splitlines(), re.search("its id is (.*)", made.err)[1]
    assert "█" in made.err and ticket not in made.err
    (fleet.path / "ticket").write_text(made.out)
    with answering(fleet):
        said = [
            shell("join", "--home", 1, "--name", "pump-1", "--ticket", "-", input=made.stdout),
            shell("join", "--home", 2, "--name", "pump-2", env={"KEYTIDE_TICKET": ticket}),
            shell("join", "--home", 4, "--name", "valve", "--ticket", ticket, status=1),
            shell("join", "--home", 4, "--name", "pump-4", ticket, status=2),
            run("join", "--home", 3, "--name", "pump-3", "--ticket", "ticket"),
        ]
    assert 'joined as "pump-1", in "pumps"' in said[0].out and "can see a command line" in said[2].err
    assert not (fleet.path / "4").exists()
    said += [listed := run("ticket", "list", *AUTHORITY), audit := run("audit", *AUTHORITY), run("inspect", "ticket")]
    assert re.match(f"{identifier}  used +3 of 3 used  until 2", listed.out)
    assert audit.out.count(f"ticket {identifier}: enrolled") == 3
    assert ticket[30:50] not in relay.log + "".join(each.out + each.err for each in said)
    assert "run this again with --revoke" in run("ticket", "cancel", *AUTHORITY, identifier).out
    assert "revoked 3 keys" in run("ticket", "cancel", *AUTHORITY, identifier, "--revoke").out and not live(fleet)


def test_a_ticket_file_as_editors_save_it(fleet, run):
    made = json.loads(run("ticket", "create", *AUTHORITY, "a", "--link", "https://example.org/chat", "--json").out)
    assert made["ticket"].startswith("https://example.org/chat#ktticket_")
    with answering(fleet):
        for save in SAVED_FORMS.values():
            (fleet.path / "ktticket_a.txt").write_bytes(save(made["ticket"] + "\n"))
            assert run("join", "--home", "h", "--ticket", "ktticket_a.txt", "--device", "default").out.startswith(
                "joined"
            )


def test_a_ticket_with_a_damaged_start_is_not_quoted_as_a_path(fleet, run, monkeypatch):
    text = fleet.authority.create_ticket(name="a").text
    monkeypatch.setenv("KEYTIDE_TICKET_FILE", text)
    for given in (("--ticket", text[3:]), ("--ticket", text.upper()), ()):
        with pytest.raises(KeytideError, match="names no file") as caught:
            run("join", "--home", "h", *given)
        assert text[30:50].lower() not in str(caught.value).lower()


@pytest.mark.parametrize("command", [("join", "--home", "h"), ("revoke", "a")])
def test_a_timeout_is_a_number(run, command):
    with pytest.raises(click.BadParameter, match="not a number"):
        run(*command, "--timeout", "nan")


def test_revoke_counts_only_the_devices_that_it_revokes(fleet, run):
    for label in ("pc", "phone", "lost"):
        fleet.enroll("a", device=label)
    fleet.authority.revoke("a", device="lost")
    said = run("revoke", *AUTHORITY, "a")
    assert "on 2 devices" in said.out and "secrets of the name now" in said.err


def test_an_operator_with_limits_works_through_a_relay(fleet, run):
    public = run("keygen", "-o", "web.key").out.strip()
    limits = ("--names", "crew-*", "--group", "room", "--uses", 5, "--expires", "90d")
    assert 'names "crew-*"; groups: room; 0 of 5 used' in run("operator", "add", *AUTHORITY, "web", public, *limits).out
    with relay_for(fleet, accept_commands=CommandLimits()) as url, answering(fleet):
        who = ("--operator-key", "web.key", "--params", fleet.params, "--bus", url)
        with pytest.raises(KeytideError, match="outside this operator's limits"):
            run("ticket", "create", *who, "boss")
        enrol = ("enroll", *who, "crew-a", "--wrap-to", AgeKey().public, "--force", "-o", "a.key", "--device")
        assert "in no group" not in run(*enrol, "default").out and "in no group" in run(*enrol, "pc").out
        run("revoke", *who, "crew-a", "--device", "pc")
        made = run("ticket", "create", *who, "crew-a", "--add-device")
        assert "in no group" in made.err
        (fleet.path / "ticket").write_text(made.out)
        run("join", "--home", "h", "--ticket", "ticket", "--device", "phone")
        assert live(fleet) == ["crew-a", "crew-a (device phone)"]
        (row,) = json.loads(run("operator", "list", *AUTHORITY, "--json").out)
        assert (row["names"], row["groups"], row["used"]) == ("crew-*", ["room"], 3)
        assert "revoked the keys" in run("ticket", "cancel", *who, made.out.strip(), "--revoke").out
        assert live(fleet) == ["crew-a"]


def test_devices_are_listed_counted_and_revoked_by_a_list(fleet, run):
    fleet.enroll("a"), fleet.enroll("b", device="pc"), fleet.enroll("b", device="phone")
    assert 'other devices stay live: "default"' in run("enroll", *AUTHORITY, "a", "--device", "Phone", "-o", "k").out
    assert re.search(r"(?m)^a .* device: phone$", run("list", *AUTHORITY).out)
    assert [row["device"] for row in json.loads(run("list", *AUTHORITY, "--json").out)] == [
        None,
        "phone",
        "pc",
        "phone",
    ]
    run("ticket", "create", *AUTHORITY, "c")
    assert re.search(r"(?s)Devices +4, of 2 names.*Open tickets +1", run("status", *AUTHORITY).out)
    run("revoke", *AUTHORITY, "a", "--device", "default")
    assert live(fleet) == ["a (device phone)", "b (device pc)", "b (device phone)"]
    (fleet.path / "lost.csv").write_text("name;device\na;\nb;phone\nc;\n")
    with pytest.raises(InputError, match="nothing was revoked"):
        run("revoke", *AUTHORITY, "--from", "lost.csv")
    assert "cancelled 1 ticket" in run("revoke", *AUTHORITY, "--from", "lost.csv", "--device-column", "device").err
    assert live(fleet) == ["b (device pc)"]


def test_whoever_adds_a_device_is_told_which_groups_it_lacks(fleet, run):
    fleet.enroll("a", groups=["north", "the room"])
    adding = ("ticket", "create", *AUTHORITY, "a", "--add-device")
    assert "`--group=north '--group=the room'`" in run(*adding).err
    assert "`'--group=the room'`" in run(*adding, "--group", "North").err
    assert "group" not in run(*adding, "--group", "north", "--group", "the room").err
    fleet.authority.revoke("a", at="+1d")
    enrol = ("enroll", *AUTHORITY, "a", "--device", "phone", "-o", "phone.key")
    said = run(*enrol).out
    assert "all set to expire" in said and "not in their groups" in said
    assert "groups" not in run(*enrol, *shlex.split(re.search("again with `(.*)`", said)[1])).out
    assert {each.groups for each in fleet.authority.holders()} == {("north", "the room")}
