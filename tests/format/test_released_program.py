"""Today's code beside the release that wrote format 1, each on what the other has stored."""

import pytest

from tests.harness.processes import wait_for
from tests.harness.servers import ROOT

AUTHORITY = ("--authority", "authority")


@pytest.fixture
def old(shell):
    return lambda *arguments, **options: shell.program(ROOT / "build/format-1/bin/keytide", *arguments, **options)


@pytest.mark.parametrize("authority_is_old", [True, False])
def test_either_version_runs_the_authority_for_devices_of_the_other(shell, old, bus_url, authority_is_old):
    authority, device = (old, shell) if authority_is_old else (shell, old)
    authority("init", "authority", "--bus", bus_url, "--capacity", 8)
    authority("enroll", *AUTHORITY, "a", "--group", "north", "-o", "a.key")
    authority("publish", *AUTHORITY)
    device("subscribe", "--home", "home", "--key", "a.key", "--once")
    file = authority("encrypt", "--params", "authority/params.pub", "--to", "a", input=b"file").stdout
    authority("send", "--params", "authority/params.pub", "--bus", bus_url, "--to-group", "north", input=b"mail")
    assert "| mail" in device("receive", "--home", "home", "--once").out
    # Each then carries on with the other's directory.
    device("enroll", *AUTHORITY, "a", "--reissue", "-o", "new.key")
    authority("subscribe", "--home", "home", "--key", "new.key", "--once")
    assert device("decrypt", "--home", "home", input=file).out == "file"
    assert not authority("receive", "--home", "home", "--once").out
    authority("backup", *AUTHORITY, "-o", "backup")
    device("restore", "backup", "restored")
    assert device("audit", "--authority", "restored").out == authority("audit", *AUTHORITY).out


def test_a_bulk_run_that_the_release_left_unfinished_is_finished(shell, old):
    old("init", "authority", "--capacity", 512)
    (shell.directory / "fleet.txt").write_text("\n".join(f"d{i}" for i in range(500)))
    command = ("enroll", *AUTHORITY, "--from", "fleet.txt", "--out-dir", "keys")
    first = shell.spawn(ROOT / "build/format-1/bin/keytide", *command)
    wait_for(lambda: (shell.directory / "keys/d3.key").exists(), interval=0.005)
    first.kill(), first.wait()
    assert "interrupted run" in shell(*command).out
    assert len(list((shell.directory / "keys").iterdir())) == 501
