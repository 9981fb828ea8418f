import json
import os
import pty
import subprocess

import pytest

from keytide.schemas.codec import armor
from tests.harness.fleet import flipped
from tests.harness.processes import BIN
from tests.harness.saved_forms import SAVED_FORMS

ENCRYPT = ("encrypt", "--params", "authority/params.pub", "--to", "a")
DECRYPT = ("decrypt", "--home", "home")


def on_terminal(shell, *arguments):
    """The exit status, and all that the terminal got."""
    ours, theirs = pty.openpty()
    process = subprocess.Popen([BIN / "keytide", *arguments], cwd=shell.directory, stdout=theirs, stderr=theirs)
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):
        while True:
            shown += terminal.read(4096)
    return process.wait(), shown


def test_the_whole_story_from_the_command_line(shell, bus_url):
    shell("init", "authority", "--bus", bus_url, "--period-length", "1s", "--capacity", "5")
    worker = shell.start("serve", "--authority", "authority")
    for name in "ab":
        shell("enroll", "--authority", "authority", name, "--group", "North", "-o", f"{name}.key")
    daemons = [shell.start("subscribe", "--home", name, "--key", f"{name}.key") for name in "ab"]
    period = json.loads(shell("revoke", "--authority", "authority", "B", "--json").out)["effective_period"]
    daemons[0].expect("have the key"), daemons[1].expect(f"revoked from period {period}")
    shell("subscribe", "--home", "a", "--once"), shell("subscribe", "--home", "b", "--once", status=4)
    (shell.directory / "plain").write_bytes(data := os.urandom(700_000))
    shell(*ENCRYPT, "--to", "b", "--period", period, "-o", "secret.age", "plain")
    assert shell("decrypt", "--home", "a", "secret.age").stdout == data
    assert "revoked from" in shell("decrypt", "--home", "b", "secret.age", status=3).err
    listed = json.loads(shell("list", "--authority", "authority", "--json").out)
    assert [(row["name"], row["groups"], row["revoked_from"]) for row in listed] == [
        ("a", ["north"], None),
        ("b", ["north"], period),
    ]
    for secret in ("a.key", "authority/master.key", "authority/registry.db", "authority/authority.toml"):
        assert (shell.directory / secret).stat().st_mode & 0o777 == 0o600
    assert worker.stop() == 0


def test_a_failed_decrypt_leaves_no_partial_file_and_harms_no_old_one(ready, shell):
    encrypted = shell(*ENCRYPT, input=bytes(900_000)).stdout
    (ready.path / "out").mkdir()
    (ready.path / "out/old").write_bytes(b"precious")
    for data, cause in (
        (flipped(encrypted, len(encrypted) - 5), "damaged"),
        (encrypted[:-70_000], "cut short"),
        (encrypted + b"x", "damaged"),
        (encrypted[:100], "header"),
    ):
        for output in ("out/old", "out/new"):
            assert cause in shell(*DECRYPT, "-o", output, input=data, status=1).err
    assert {path.name: path.read_bytes() for path in (ready.path / "out").iterdir()} == {"old": b"precious"}
    assert "same file" in shell(*ENCRYPT, "-o", "out/old", "out/old", status=1).err
    assert "No space left" in shell(*DECRYPT, "-o", "/dev/full", input=encrypted, status=1).err
    shell(*DECRYPT, "-o", "out/old", input=encrypted)
    assert (ready.path / "out/old").read_bytes() == bytes(900_000)


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_parameters_keys_and_armour_as_editors_save_them(ready, shell, form):
    for name, source in (("params.txt", ready.params), ("key.txt", ready.path / "0.key")):
        (ready.path / name).write_bytes(SAVED_FORMS[form](source.read_text()))
    data = os.urandom(400_000)
    encrypted = shell("encrypt", "--params", "params.txt", "--to-group", "north", "-a", input=data).out
    shell("subscribe", "--home", "second", "--key", "key.txt", "--once")
    assert shell("decrypt", "--home", "second", input=SAVED_FORMS[form](encrypted)).stdout == data


def test_armour_quoted_in_a_mail_opens(ready, shell):
    encrypted = shell(*ENCRYPT, "-a", input=b"hello").out
    mail = (
        "Here it is - as asked.\n\n" + "".join(f"> {line}\n" for line in encrypted.splitlines()) + "\n-- \nA footer\n"
    )
    assert shell(*DECRYPT, input=mail.encode()).stdout == b"hello"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8", "utf-8-sig"])
def test_a_binary_file_mangled_by_powershell_is_named_as_such(ready, shell, encoding):
    for encrypted in (shell(*ENCRYPT, input=b"x").stdout, ready.sender.encrypt(b"x", to="a")):
        error = shell(*DECRYPT, input=encrypted.decode("cp437").replace("\n", "\r\n").encode(encoding), status=1).err
        assert "PowerShell" in error and "-o" in error and "-a" in error


def test_a_terminal_gets_text_only(ready, shell):
    for name, data in (("text", b"two\r\nlines\n"), ("escape", b"\x1b]0;title\x07")):
        shell(*ENCRYPT, "-o", name, input=data)
    assert on_terminal(shell, *DECRYPT, "text") == (0, b"two\r\nlines\r\n")
    for arguments in ((*DECRYPT, "escape"), (*ENCRYPT, "text")):
        status, shown = on_terminal(shell, *arguments)
        assert status == 1 and b"use -o FILE" in shown and b"\x1b" not in shown
    assert on_terminal(shell, *ENCRYPT, "-a", "text")[1].startswith(b"-----BEGIN AGE")


def test_at_says_which_period_it_chose(ready, shell):
    ahead = shell(*ENCRYPT, "--at", "2099-01-01T02:30+02:00", "--show-period")
    assert "period 1130808 (2099-01-01T00:00:00Z to 2099-01-01T01:00:00Z)" in ahead.err and "warning" not in ahead.err
    assert "begins at 2099-01-01" in shell(*DECRYPT, input=ahead.stdout, status=3).err
    assert "ambiguous" in shell(*ENCRYPT, "--at", "01/02/2099", status=1).err
    assert "before the authority was created" in shell(*ENCRYPT, "--at", "2001-01-01", status=1).err


def test_a_past_period_draws_a_warning(make_fleet, shell):
    make_fleet(ago=3)
    assert "revoked since then can open" in shell(*ENCRYPT, "--at", "-2h").err


def test_decrypt_reports_and_requires_a_signer(ready, shell):
    public = shell("keygen", "-o", "sender.key").out.strip()
    assert "already exists" in shell("keygen", "-o", "sender.key", status=1).err
    signed = shell(*ENCRYPT, "--sign", "sender.key", "-a", input=b"config").stdout
    result = shell(*DECRYPT, "--require-signer", public, input=signed)
    assert result.stdout == b"config" and f"signed by {public}" in result.err
    for unsigned in (shell(*ENCRYPT, input=b"config").stdout, ready.sender.encrypt(b"config", to="a")):
        assert shell(*DECRYPT, "--require-signer", public, input=unsigned, status=1).stdout == b""


def test_inspect_describes_every_kind_and_shows_no_secret(ready, shell, age_key):
    shell("keygen", "-o", "signing.key")
    ready.authority.revoke("a")
    (
        shell("backup", "--authority", "authority", "-o", "backup"),
        shell("export", "--authority", "authority", "-o", "bundle"),
    )
    shell(*ENCRYPT, "-r", age_key[1], "--show-period", "-a", "-o", "file.age")
    (ready.path / "message").write_bytes(ready.sender.encrypt(b"x", to="a"))
    for name in ("updates", "events", "journal"):
        (ready.path / name).write_bytes(ready.records(getattr(ready.topics, name))[0])
    expected = {
        "authority/params.pub": {"kind": "parameters", "capacity": 64},
        "authority/master.key": {"kind": "master-key"},
        "0.key": {"kind": "key", "name": "a", "groups": ["north"]},
        "signing.key": {"kind": "signing-key"},
        "backup": {"kind": "backup", "entries": 3},
        "bundle": {"kind": "bundle", "periods": str(ready.period)},
        "file.age": {"kind": "age file", "periods": [ready.period], "other_recipients": ["X25519"]},
        "message": {"kind": "message", "period": "hidden"},
        "updates": {"kind": "chunk", "nodes": 1, "signature": "holds"},
        "events": {"kind": "event", "leaf": 0},
        "journal": {"kind": "journal", "first": 1},
    }
    seeds = [ready.authority.master.seed.hex(), armor.unwrap((ready.path / "signing.key").read_bytes())[-32:].hex()]
    for name, facts in expected.items():
        output = shell("inspect", name, "--json", "--params", ready.params).out
        assert (
            json.loads(output).items() >= facts.items()
            and len(output) < 600
            and not any(seed in output for seed in seeds)
        )


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (
            ("encrypt", "--params", "0.key", "--to", "a"),
            1,
            "0.key: expected a Keytide parameters record, but found a key",
        ),
        (("encrypt", "--params", "absent", "--to", "a"), 1, "absent: cannot read it"),
        (("encrypt", "--params", "authority/params.pub"), 2, "--to"),
        ((*ENCRYPT, "absent"), 1, "absent: No such file"),
        ((*ENCRYPT, "-r", "age1bad"), 1, "age recipient"),
        ((*DECRYPT, "0.key"), 1, "not a ciphertext"),
        (DECRYPT, 1, "it is empty"),
        (("decrypt", "--home", "authority"), 1, "not a home"),
        (("list", "--authority", "home"), 1, "not an authority"),
        (("init", "new", "--capacity", "4294967297"), 1, "capacity"),
        (("init", "new", "--period-length", "0s"), 1, "period length"),
        (("init", "new", "--registry", "authority/registry.db"), 1, "another authority"),
        (("init", "new", "--bus", "0.key"), 1, "not a database"),
        (("enroll", "--authority", "authority", "b", "-o", "0.key"), 1, "already exists"),
        (("enroll", "--authority", "authority", "b\x1b[2J", "-o", "b.key"), 1, "b\\x1b[2J"),
        (("revoke", "--authority", "authority"), 2, "exactly one"),
        (("serve", "--authority", "authority", "--listen", "nowhere"), 1, "HOST:PORT"),
    ],
)
def test_bad_input_gets_a_clear_error(ready, shell, arguments, status, cause):
    assert cause in shell(*arguments, status=status).err
    assert not (ready.path / "new").exists()
