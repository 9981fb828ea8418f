"""Today's code beside the release that wrote format 1, each on what the other has stored."""

import json
import time

import pytest

from tests.harness.processes import http_get, wait_for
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


def test_either_versions_relay_serves_devices_of_the_other(fleet, shell, old):
    fleet.enroll("a"), fleet.authority.publish()
    place = ("relay", "--params", fleet.params, "--bus", fleet.bus_url, "--listen", 0)
    relays = [shell.start(*place), shell.spawn(ROOT / "build/format-1/bin/keytide", *place)]
    for home, device, relay in zip(("old", "new"), (old, shell), relays, strict=True):
        wait_for(lambda relay=relay: http_get(relay.url + "/readyz")[0] == 200)
        device("subscribe", "--home", home, "--key", "0.key", "--bus", relay.url, "--once")
        assert device("decrypt", "--home", home, input=fleet.sender.encrypt(b"x", to="a")).out == "x"


def test_a_released_authority_is_rotated_and_released_devices_work_until_it_is_retired(shell, old, bus_url):
    old("init", "authority", "--bus", bus_url, "--capacity", 8, "--period-length", "1s")
    for name in "ab":
        old("enroll", *AUTHORITY, name, "-o", f"{name}.key")
        old("publish", *AUTHORITY), old("subscribe", "--home", name, "--key", f"{name}.key", "--once")
    period = json.loads(shell("rotate", *AUTHORITY, "--json").out)["first_period"]
    shell("enroll", *AUTHORITY, "c", "-o", "c.key")
    wait_for(lambda: time.time() >= period)
    shell("publish", *AUTHORITY)

    def reads(device, name, sender, period):
        file = sender(
            "encrypt", "--params", "authority/params.pub", "--to", name, "--period", period, input=b"x"
        ).stdout
        device("subscribe", "--home", name, "--key", f"{name}.key", "--once", status=None)
        return device("decrypt", "--home", name, input=file, status=None).out == "x"

    assert reads(old, "a", old, period) and reads(old, "c", old, period)
    assert reads(shell, "b", old, period) and reads(shell, "b", shell, period)
    shell("retire", *AUTHORITY, 1)
    period = int(time.time()) + 1
    wait_for(lambda: time.time() >= period)
    shell("publish", *AUTHORITY)
    assert "upgrade" in old("encrypt", "--params", "authority/params.pub", "--to", "a", status=1).err
    assert reads(shell, "a", shell, period)
