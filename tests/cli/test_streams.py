"""Inputs and outputs behave as in other Unix tools, whatever the shell has done with them."""

import io
import os
import subprocess
import threading
import time

import pytest

from keytide.subscriber import Subscriber
from tests.harness.hosts import give_away, owner_and_mode, unprivileged, with_own_mounts
from tests.harness.processes import BIN

ENCRYPT = "keytide encrypt --params authority/params.pub --to a"
DECRYPT = "keytide decrypt --home home"


@pytest.fixture
def sh(ready, shell):
    def run(script, **options):
        return shell.program("bash", "-e", "-o", "pipefail", "-c", script, **options)

    run(f"echo hello | {ENCRYPT} -o c.age")
    return run


@pytest.mark.parametrize("name", ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", "link"])
@pytest.mark.parametrize("redirect", [">", ">>"])
def test_standard_output_by_any_name_keeps_its_place_in_a_file(sh, tmp_path, name, redirect):
    sh(f"ln -s /dev/stdout link; {{ echo first; {DECRYPT} -o {name} c.age; echo last; }} {redirect}log")
    assert (tmp_path / "log").read_text().split() == ["first", "hello", "last"]
    assert not list(tmp_path.glob("*deleted*"))


def test_a_dash_is_a_standard_stream_in_every_command(sh, tmp_path):
    sh("keytide enroll --authority authority b -o - | keytide subscribe --home b --key - --once")
    sh("keytide export --authority authority -o - | tee bundle | keytide import - --home b")
    sh("keytide backup --authority authority -o - | keytide restore - restored")
    sh("keytide keygen -o - >signing.key")
    sh("printf 'c\\nd\\n' | keytide enroll --authority authority --from - --out-dir keys")
    assert "bundle" in sh("cat bundle | keytide inspect").out
    assert "signing-key" in sh("keytide inspect signing.key").out and "saved" not in sh("cat signing.key").out
    assert (tmp_path / "keys/d.key").exists() and not (tmp_path / "-").exists()
    assert "two inputs" in sh("keytide encrypt --params - --to a <authority/params.pub", status=2).err
    assert "./-" in sh("keytide receive --home home --once --out-dir -", status=2).err


def test_closed_streams_are_errors_only_when_they_are_needed(sh, tmp_path):
    sh(f"{DECRYPT} -o out c.age <&- >&- 2>&-")
    assert (tmp_path / "out").read_text() == "hello\n"
    assert "standard output: Bad file" in sh(f"{DECRYPT} c.age >&-", status=1).err
    assert "standard input: Bad file" in sh(f"{ENCRYPT} -o new <&-", status=1).err
    assert sh(f"{DECRYPT} absent 2>&-", status=1).out == "" and not (tmp_path / "new").exists()


def test_output_that_is_lost_is_an_error_that_says_what_was_done(sh):
    error = sh("keytide list --authority authority >/dev/full", status=1).err
    assert error == "keytide: standard output: No space left on device\n"
    assert 'enrolled "b"' in sh("keytide enroll --authority authority b -o b.key >/dev/full", status=1).err
    assert sh(f"head -c 9000000 /dev/zero | {ENCRYPT} -o big; {DECRYPT} big | head -c 1", status=1).err == ""


def test_a_file_is_not_appended_to_itself(sh, tmp_path):
    assert "same file" in sh(f"{ENCRYPT} c.age >>c.age", status=1).err
    sh(f"{DECRYPT} -o c.age <c.age")
    assert (tmp_path / "c.age").read_text() == "hello\n"


def test_non_blocking_pipes_lose_nothing(ready, shell):
    data = os.urandom(600_000)
    (source, feed), (drain, target) = os.pipe(), os.pipe()
    os.set_blocking(source, False), os.set_blocking(target, False)
    process = subprocess.Popen([BIN / "keytide", *ENCRYPT.split()[1:]], cwd=ready.path, stdin=source, stdout=target)
    os.close(source), os.close(target)

    def trickle():
        with open(feed, "wb") as file:
            for start in range(0, len(data), 100_000):
                file.write(data[start : start + 100_000])
                time.sleep(0.05)

    threading.Thread(target=trickle).start()
    with open(drain, "rb") as file:
        ciphertext = file.read()
    assert process.wait() == 0 and shell(*DECRYPT.split()[1:], input=ciphertext).stdout == data


def test_a_replaced_file_keeps_its_owner_mode_and_other_names(sh, tmp_path):
    for name, mode in (("service.conf", 0o644), ("service.key", 0o640), ("open.key", 0o644), ("linked", 0o600)):
        (tmp_path / name).write_text("old, and longer than the new")
        (tmp_path / name).chmod(mode)
        give_away(tmp_path / name)
    os.link(tmp_path / "linked", tmp_path / "other-name")
    before = {name: owner_and_mode(tmp_path / name) for name in ("service.conf", "service.key", "linked")}
    sh(f"{DECRYPT} -o service.conf c.age; {DECRYPT} -o linked c.age")
    sh("for name in service open; do keytide enroll --authority authority $name -o $name.key --force; done")
    assert {name: owner_and_mode(tmp_path / name) for name in before} == before
    assert (tmp_path / "other-name").read_text() == "hello\n"
    assert owner_and_mode(tmp_path / "open.key")[2] == 0o600


def test_a_file_that_cannot_be_swapped_is_written_in_place_once_it_is_whole(sh, shell, tmp_path):
    (tmp_path / "etc").mkdir()
    for name in ("etc/conf", "outside", "inside"):
        (tmp_path / name).write_text("old contents")
    (tmp_path / "etc").chmod(0o555)
    unprivileged(shell, *DECRYPT.split()[1:], "-o", "etc/conf", input=b"junk", status=1)
    assert (tmp_path / "etc/conf").read_text() == "old contents"
    unprivileged(shell, *DECRYPT.split()[1:], "-o", "etc/conf", "c.age")
    with_own_mounts(shell, f"mount --bind outside inside; {DECRYPT} -o inside c.age")
    assert (tmp_path / "etc/conf").read_text() == (tmp_path / "outside").read_text() == "hello\n"
    assert not list(tmp_path.glob(".keytide*"))


def test_an_error_names_the_users_path(sh, shell):
    sh(f"mkdir small; head -c 900000 /dev/zero | {ENCRYPT} -o big")
    full = with_own_mounts(shell, f"mount -t tmpfs -o size=64k tmpfs small; {DECRYPT} -o small/out big", status=1)
    assert full.err == "keytide: small/out: No space left on device\n"
    for output in ("small", "new/", "no/such/file", "x" * 300):
        error = sh(f"{DECRYPT} -o {output} c.age", status=1).err
        assert output in error and ".keytide" not in error and "/proc" not in error


class Sips(io.RawIOBase):
    """Takes and gives a little at a time, as a socket does."""

    def __init__(self, data=b""):
        self.data = io.BytesIO(data)

    def read(self, size):
        return self.data.read(min(size, 1000))

    def write(self, data):
        return self.data.write(data[:1000])


@pytest.mark.parametrize("armor", [False, True])
def test_the_api_loses_nothing_to_short_reads_and_writes(ready, armor):
    data, ciphertext = os.urandom(200_000), Sips()
    ready.sender.encrypt_file(Sips(data), ciphertext, to="a", armor=armor)
    with Subscriber.open(ready.path / "home") as subscriber:
        for sent in (ciphertext.data.getvalue(), ready.sender.encrypt(data, to="a")):
            subscriber.decrypt_file(Sips(sent), plaintext := Sips())
            assert plaintext.data.getvalue() == data


def test_the_api_waits_for_a_non_blocking_stream(ready):
    data, ciphertext, plaintext = os.urandom(600_000), io.BytesIO(), io.BytesIO()
    ready.sender.encrypt_file(io.BytesIO(data), ciphertext, to="a")
    source, target = os.pipe()
    os.set_blocking(source, False), os.set_blocking(target, False)

    def decrypt():
        with open(target, "wb", buffering=0) as file:
            ready.opened[0].decrypt_file(io.BytesIO(ciphertext.getvalue()), file)

    threading.Thread(target=decrypt).start()
    with open(source, "rb", buffering=0) as file:
        ready.sender.encrypt_file(file, again := io.BytesIO(), to="a")
    ready.opened[0].decrypt_file(io.BytesIO(again.getvalue()), plaintext)
    assert plaintext.getvalue() == data
