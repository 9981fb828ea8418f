"""Passphrases, identities, signers, paths and addresses, as people give them."""

import json
import os

import pytest

from keytide.authority import Authority, Lock, Unlock
from keytide.bus.address import normalize
from keytide.native import core
from keytide.reporting.text import redacted
from keytide.schemas.codec.armor import unwrap
from keytide.sender import SigningKey
from tests.harness.saved_forms import SAVED_FORMS
from tests.harness.servers import free_port


def test_a_passphrase_is_the_same_from_a_variable_a_file_and_a_prompt(shell):
    shell("init", "authority", "--capacity", 4, "--passphrase", env={"KEYTIDE_PASSPHRASE": "correct horse\n"})
    (shell.directory / "secret").write_bytes(b"correct horse\r\n")
    shell("publish", "--authority", "authority", env={"KEYTIDE_PASSPHRASE_FILE": "secret"})
    assert core.age_unlock(unwrap((shell.directory / "authority/master.key").read_bytes()), passphrase="correct horse")


def test_a_key_that_was_locked_with_a_line_end_still_opens(tmp_path):
    Authority.create(tmp_path / "authority", capacity=4, lock=Lock("correct horse\n")).close()
    with Authority.open(tmp_path / "authority", unlock=Unlock(ask=lambda: "correct horse")) as authority:
        assert authority.publish()


@pytest.fixture
def wrapped(fleet, age_key):
    fleet.authority.enroll("a", fleet.path / "a.key", wrap_to=age_key[1])
    fleet.authority.publish()
    return ("subscribe", "--home", "home", "--once")


def test_an_age_identity_under_a_passphrase_unwraps_a_key(fleet, shell, age_key, wrapped):
    (fleet.path / "locked").write_bytes(core.age_lock(age_key[0].read_bytes(), passphrase="sesame"))
    command = (*wrapped, "--key", "a.key", "--identity", "locked")
    assert "KEYTIDE_IDENTITY_PASSPHRASE" in shell(*command, status=1).err
    shell(*command, env={"KEYTIDE_IDENTITY_PASSPHRASE": "sesame\n"})


def test_an_identity_from_a_pipe_takes_the_key_and_its_handover(fleet, shell, age_key, wrapped):
    fleet.authority.rotate()
    shell(*wrapped, "--key", "a.key", "--identity", "-", input=age_key[0].read_bytes())
    assert json.loads(shell("status", "--home", "home", "--json").out)["generation"] == 2


def test_a_wrapped_key_is_taken_again_with_the_identity_that_the_home_remembers(shell, age_key, wrapped):
    shell(*wrapped, "--key", "a.key", "--identity", age_key[0])
    assert "has the key" in shell(*wrapped, "--key", "a.key").out


def test_a_tilde_that_no_shell_has_seen_is_the_users_home(fleet, shell):
    (me := fleet.path / "me").mkdir()
    env = {"HOME": str(me)}
    shell("enroll", "--authority", "authority", "a", "--output=~/a.key", env=env), fleet.authority.publish()
    shell("subscribe", "--home=~/device", "--key=~/a.key", "--once", env=env)
    shell("status", env=env | {"KEYTIDE_HOME": "~/device"})
    shell("init", "~/other", "--capacity", 4, "--registry=~/registry.db", env=env)
    assert {"a.key", "device", "other", "registry.db"} <= set(os.listdir(me)) and not (fleet.path / "~").exists()


def test_required_signers_come_from_a_file_as_people_save_it(fleet, shell):
    device, signer = fleet.enroll("a"), SigningKey.generate()
    fleet.authority.publish(), device.sync()
    command = ("decrypt", "--home", device.home.path, "--require-signer", "signers")
    signed, listed = fleet.sender.encrypt(b"x", to="a", signer=signer), fleet.path / "signers"
    text = f"# Dispatch\n{SigningKey.generate().public}\n\n{signer.public}  # since May\n"
    for saved in SAVED_FORMS.values():
        listed.write_bytes(saved(text))
        assert shell(*command, input=signed).out == "x"
    shell(*command, input=fleet.sender.encrypt(b"x", to="a"), status=1)
    listed.write_text("# No one yet\n")
    assert "names no signer" in shell(*command, input=signed, status=1).err
    listed.unlink(), signer.save(listed)
    assert "not a list of public keys" in shell(*command, input=signed, status=1).err


@pytest.mark.parametrize("slip", ["http://127.0.0.1:{}", "kafka://127.0.0.1:{}", "no-such-bus-{}.db"])
def test_a_mistyped_bus_is_not_remembered(fleet, shell, slip):
    command = ("subscribe", "--home", fleet.enroll("a").home.path, "--once")
    fleet.authority.publish()
    assert "keeps the bus that it had" in shell(*command, "--bus", slip.format(free_port()), status=1).err
    assert "has the key" in shell(*command).out


def test_an_unreadable_since_is_wrong_usage(fleet, shell):
    for command in (("export", "--authority", "authority", "--site", "www", "--follow"), ("decrypt", "--home", "h")):
        assert "not a time" in shell(*command, "--since", "last week", status=2).err


@pytest.mark.parametrize("login", ["u:sesame/w", "u:sesame#w", "u:p@sesame", "u:p%40sesame/w"])
def test_a_password_with_the_marks_of_an_address_is_taken_and_not_shown(login):
    assert redacted(normalize(f"https://{login}@127.0.0.1:1/keys@2")) == "https://127.0.0.1:1/keys@2"
