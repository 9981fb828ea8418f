"""Today's code beside the release that wrote format 2, each on what the other has stored or published."""

import json
import time

import pytest

from tests.harness.processes import http_get, wait_for
from tests.harness.servers import ROOT

AUTHORITY = ("--authority", "authority")
PROGRAM = ROOT / "build/format-2/bin/keytide"


@pytest.fixture
def old(shell):
    return lambda *arguments, **options: shell.program(PROGRAM, *arguments, **options)


def rotate(program, *options):
    """And publishes the new generation's first period."""
    period = json.loads(program("rotate", *AUTHORITY, "--json", *options).out)["first_period"]
    wait_for(lambda: time.time() >= period)
    program("publish", *AUTHORITY)


def receives(device, sender, authority, name, *source):
    sender("send", "--params", "authority/params.pub", "--bus", "authority/bus.db", "--to", name, input=b"mail")
    authority("publish", *AUTHORITY)
    if source:
        device("subscribe", "--home", name, *source, "--once", status=None)
    return "| mail" in device("receive", "--home", name, "--once", status=None).out


@pytest.mark.parametrize("authority_is_old", [True, False])
def test_either_version_runs_a_rotating_authority_for_devices_of_the_other(shell, old, age_key, authority_is_old):
    authority, device = (old, shell) if authority_is_old else (shell, old)
    identity = ("--identity", age_key[0])
    authority("init", "authority", "--capacity", 8, "--period-length", "1s")
    for name in "ab":
        authority("enroll", *AUTHORITY, name, "--wrap-to", age_key[1], "-o", f"{name}.key")
    authority("revoke", *AUTHORITY, "b")
    rotate(authority), authority("retire", *AUTHORITY, 1)
    authority("enroll", *AUTHORITY, "c", "--wrap-to", age_key[1], "-o", "c.key")
    rotate(authority, "--stolen")
    for name in "ac":
        assert receives(device, device, authority, name, "--key", f"{name}.key", *identity)
    # Each then carries on with the other's home, directory and backup.
    assert receives(authority, authority, device, "a")
    authority("backup", *AUTHORITY, "-o", "backup")
    device("restore", "backup", "restored")
    assert device("audit", "--authority", "restored").out == authority("audit", *AUTHORITY).out
    authority("export", *AUTHORITY, "-o", "bundle"), device("import", "--home", "c", "bundle", status=None)


def test_a_registry_that_the_release_cured_is_recovered_from_its_journal(shell, old):
    old("init", "authority", "--capacity", 8), old("enroll", *AUTHORITY, "a", "-o", "a.key")
    old("rotate", *AUTHORITY, "--stolen"), old("enroll", *AUTHORITY, "b", "-o", "b.key")
    journal = old("audit", *AUTHORITY).out
    for path in shell.directory.glob("authority/registry.db*"):
        path.unlink()
    shell("recover", *AUTHORITY)
    assert shell("audit", *AUTHORITY).out.startswith(journal)
    shell("revoke", *AUTHORITY, "b"), shell("publish", *AUTHORITY)


def test_either_versions_relay_serves_a_rotation_to_devices_and_senders_of_the_other(make_fleet, shell, old):
    fleet = make_fleet(ago=1)
    for name in ("old", "new"):
        fleet.authority.enroll(name, fleet.path / f"{name}.key")
        (fleet.path / f"{name}.pub").write_bytes(fleet.params.read_bytes())
    fleet.authority.publish(), fleet.authority.rotate(), fleet.authority.retire(1), fleet.next_period()
    place = ("relay", "--params", fleet.params, "--bus", fleet.bus_url, "--listen", 0, "--accept-messages")
    relays = [shell.start(*place), shell.spawn(PROGRAM, *place)]
    for name, program, relay in zip(("old", "new"), (old, shell), relays, strict=True):
        wait_for(lambda relay=relay: http_get(relay.url + "/readyz")[0] == 200)
        program("subscribe", "--home", name, "--key", f"{name}.key", "--bus", relay.url, "--once")
        program("send", "--params", f"{name}.pub", "--bus", relay.url, "--to", name, input=b"mail")
        assert "| mail" in program("receive", "--home", name, "--once").out
