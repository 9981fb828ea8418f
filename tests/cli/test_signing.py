"""`sign`, `verify`, and mail that is signed by name, as commands."""

import json
import sys

import pytest

from keytide.schemas.codec import armor
from keytide.schemas.errors import InputError
from keytide.sender import SigningKey
from keytide.storage.outputs import Contents, open_output
from tests.harness.fleet import relay_for
from tests.harness.processes import wait_for


@pytest.fixture
def homes(fleet):
    devices = [fleet.enroll(name, groups="crew") for name in ("Ann", "bob")]
    fleet.authority.publish(), devices[1].sync()
    return [device.home.path for device in devices]


def test_a_file_is_signed_and_verified(fleet, shell, homes):
    (shell.directory / "report").write_bytes(b"all well")
    shell("sign", "--home", homes[0], "--as-group", "CREW", "-o", "proof", "report")
    verify = ("verify", "--params", fleet.params, "--proof", "proof")
    assert shell(*verify, "--from", "ann", "report").out.startswith('signed by "ann", a member of "crew" in period')
    found = json.loads(shell(*verify, "--json", input=b"all well").out)
    assert found == {"from": {"name": "ann", "groups": ["crew"], "period": fleet.period}}
    assert "does not hold for this file" in shell(*verify, input=b"all well!", status=1).err
    assert "not among the required" in shell(*verify, "--from", "bob", "report", status=1).err
    assert "report: " in shell(*verify[:-1], "report", "report", status=1).err
    assert json.loads(shell("inspect", "--json", "proof").out)["claimed_name"] == "ann"
    assert "It read standard input, which was empty" in shell(*verify, input=b"", status=1).err
    (shell.directory / "proof").write_text(fleet.opened[0].signer().token("x") + "\n")
    assert "it is a token" in shell(*verify, "report", status=1).err


def test_no_output_replaces_a_private_key(fleet, shell, homes):
    key, signing, locked = fleet.path / "0.key", fleet.path / "signing", fleet.path / "locked/master.key"
    locked.parent.mkdir(), locked.with_name("authority.toml").touch()
    assert "holds a Keytide key" in shell("sign", "--home", homes[0], "-o", key, input=b"x", status=1).err
    SigningKey.generate().save(signing), locked.write_bytes(b"age-encryption.org/v1\n")
    (fleet.path / "link").symlink_to(key)
    (fleet.path / "copy").write_text((fleet.path / "authority/master.key").read_text(), "utf-16")

    def write(path, contents, data):
        with open_output(path, contents, replace=True) as file:
            file.write(data)

    (fleet.path / "long").write_bytes(armor.wrap("key", bytes(100_000)))
    for path in (key, signing, locked, fleet.path / "link", fleet.path / "copy", fleet.path / "long"):
        before = path.read_bytes()
        for contents in (Contents.PUBLIC, Contents.PLAINTEXT):
            with pytest.raises(InputError, match="would be lost"):
                write(path, contents, b"other")
        assert path.read_bytes() == before
    write(key, Contents.PLAINTEXT, (fleet.path / "1.key").read_bytes())


@pytest.mark.parametrize(
    ("name", "old"),
    [
        ("master.key", b"0123456789abcdef0123456789abcdef\n"),
        ("master.key", b"age-encryption.org/v1\n"),
        ("notes.md", b"A key file starts with `-----BEGIN KEYTIDE KEY-----`.\n"),
        ("notes.md", b"-----BEGIN KEYTIDE KEY-----\nis the first line of a key file\n"),
        ("notes.md", b"-----BEGIN KEYTIDE KEY-----\n...\n-----END KEYTIDE KEY-----\n"),
    ],
)
def test_a_file_that_only_resembles_a_key_is_replaced(tmp_path, name, old):
    (tmp_path / name).write_bytes(old)
    with open_output(tmp_path / name, Contents.PLAINTEXT, replace=True) as file:
        file.write(b"new")
    assert (tmp_path / name).read_bytes() == b"new"


def test_send_tells_of_a_revocation_that_has_not_taken_effect(fleet, shell, homes):
    send = ("send", "--params", fleet.params, "--bus", fleet.bus_url, "--to", "bob")
    fleet.authority.revoke("ann", at="+30d"), fleet.authority.revoke("bob")
    said = shell(*send).err
    assert f"note: a revocation takes effect only from period {fleet.period + 1}," in said
    assert "revocation" not in shell(*send, "--at", said.split()[-1]).err


_AFTER_THE_MAIN_THREAD = """
import sys, threading

def work():
    threading.main_thread().join()
    from keytide.scheme.cores import parallel_map
    from keytide.subscriber import Subscriber
    for home in sys.argv[1:]:
        print(bool(Subscriber.open(home).signer().token("x")))
    print(list(parallel_map(abs, [-1, -2])))

threading.Thread(target=work).start()
"""


def test_a_thread_that_outlives_the_main_one_can_sign(fleet, shell, homes):
    with relay_for(fleet) as address:
        fleet.opened[0].use_bus(address.replace("127.0.0.1", "localhost"))
        ran = shell.program(sys.executable, "-c", _AFTER_THE_MAIN_THREAD, *homes)
    assert (ran.out, ran.err) == ("True\nTrue\n[1, 2]\n", "")


def test_only_the_home_on_the_command_line_signs(fleet, shell, homes):
    plain = ("send", "--params", fleet.params, "--bus", fleet.bus_url, "--to", "bob")
    shell(*plain, input=b"1", env={"KEYTIDE_HOME": str(homes[0])})
    shell("send", "--home", homes[0], "--to", "bob", input=b"2", env={"KEYTIDE_PARAMS": "missing"})
    shell(*plain, "--home", homes[0], "--anonymous", "--as-group", "crew", input=b"3")
    shell(*plain, "--anonymous", status=2), shell("send", "--to", "bob", status=2)
    taken = shell("receive", "--home", homes[1], "--once", "--from", "ann")
    assert 'to "bob", from "ann"\n  | 2' in taken.out and taken.err.count("aside") == 2
    rest = [json.loads(line) for line in shell("receive", "--home", homes[1], "--once", "--json").out.splitlines()]
    assert [each["from"] for each in rest] == [None, {"name": None, "groups": ["crew"], "period": fleet.period}]


def test_a_command_gets_the_author(shell, homes):
    shell("send", "--home", homes[0], "--as-group", "crew", "--to-group", "crew", input=b"x")
    said = shell("receive", "--home", homes[1], "--once", "--exec", "printenv KEYTIDE_FROM KEYTIDE_FROM_GROUPS")
    assert said.out + said.err == "ann\ncrew\n"


@pytest.mark.parametrize("has_a_daemon", [False, True])
def test_decrypt_shows_who_wrote(shell, homes, has_a_daemon):
    if has_a_daemon:
        shell.start("subscribe", "--home", homes[1]), wait_for((homes[1] / "daemon.sock").exists)
    message = shell("encrypt", "--home", homes[0], "--to", "bob", "-a", input=b"hello").stdout
    opened = shell("decrypt", "--home", homes[1], "--from", "ann", input=message)
    assert (opened.out, opened.err) == ("hello", 'keytide: from "ann"\n')
    assert not shell("decrypt", "--home", homes[1], "--from-group", "crew", input=message, status=1).out


def test_an_age_file_has_no_author(fleet, shell, homes):
    file = shell("encrypt", "--params", fleet.params, "--to", "bob", env={"KEYTIDE_HOME": str(homes[0])}).stdout
    assert "encrypt --home" in shell("decrypt", "--home", homes[1], "--from", "ann", input=file, status=1).err
