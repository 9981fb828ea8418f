"""All else that an operator does goes on working after a rotation."""

import json
import shutil
import time

from keytide.sender import Sender, SigningKey
from tests.harness.admin import roll_back
from tests.harness.processes import http_get, wait_for

AUTHORITY = ("--authority", "authority")


def test_a_worker_without_the_new_key_says_so_at_once_and_takes_it_up(make_fleet, shell, kafka, redis):
    fleet = make_fleet(bus=kafka.url, registry=redis.url, clock=time.time, period_length=2)
    device = fleet.enroll("a")
    shutil.copytree(fleet.path / "authority", fleet.path / "second")
    worker = shell.start("serve", "--authority", "second", "--listen", 0)
    wait_for(lambda: http_get(worker.url + "/readyz")[0] == 200)
    assert "--at" in shell("rotate", *AUTHORITY, status=1).err
    first_period = json.loads(shell("rotate", *AUTHORITY, "--at", "+8s", "--json").out)["first_period"]
    wait_for(lambda: b"master" in http_get(worker.url + "/readyz")[2])
    assert "master.key" in shell("status", "--authority", "second", status=1).out
    shutil.copy(fleet.path / "authority/master.key", fleet.path / "second/master.key")
    wait_for(lambda: http_get(worker.url + "/readyz")[0] == 200)
    wait_for(lambda: (device.sync().newest_period or 0) > first_period)
    fleet.sender = Sender.load(fleet.path / "second/params.pub")
    assert fleet.sender.lineage.links and fleet.reads(device, period=first_period) and device.status().gaps == []
    assert b"Generation 2" in http_get(worker.url + "/")[2]


def test_operators_and_watchers_work_with_the_old_file_or_the_new(make_fleet, shell, age_key):
    fleet, key = make_fleet(clock=time.time), SigningKey.generate()
    (
        fleet.enroll("a"),
        fleet.enroll("b"),
        key.save(fleet.path / "ops.key"),
        fleet.authority.add_operator("ops", key.public),
    )
    shutil.copy(fleet.params, fleet.path / "old.pub")
    shell.start("serve", *AUTHORITY)
    shell("rotate", *AUTHORITY)
    for params, name in (("old.pub", "a"), (fleet.params, "b")):
        remote = ("--operator-key", "ops.key", "--params", params, "--bus", fleet.bus_url)
        shell("revoke", *remote, name)
        shell("enroll", *remote, f"new-{name}", "--wrap-to", age_key[1], "-o", f"new-{name}.key")
        shell("subscribe", "--home", name, "--key", f"new-{name}.key", "--identity", age_key[0], "--once")
    events = shell("watch", "--params", "old.pub", "--bus", fleet.bus_url, "--once", "--json").out.splitlines()
    assert sorted(json.loads(event).get("generation", 1) for event in events) == [1, 1, 2, 2]
    listed = json.loads(shell("list", *AUTHORITY, "--json").out)
    assert [(len(row["leaves"]), row["revoked_from"] is None) for row in listed] == [(2, False)] * 2 + [(2, True)] * 2
    assert "handed-over" in shell("audit", *AUTHORITY, "--json").out
    generations = json.loads(shell("status", *AUTHORITY, "--json").out)["generations"]
    assert [(each["generation"], each["issued"]) for each in generations] == [(1, 4), (2, 4)]


def test_an_older_backup_refuses_and_a_newer_one_restores(make_fleet, shell):
    fleet = make_fleet(ago=1)
    live, lost = fleet.enroll("a"), fleet.enroll("b")
    fleet.authority.publish()
    shell("backup", *AUTHORITY, "-o", "before")
    revision = fleet.authority.ledger.head().revision
    assert "take a backup" in shell("rotate", *AUTHORITY).err
    shell("backup", *AUTHORITY, "-o", "after"), shell("revoke", *AUTHORITY, "b")
    assert "generation 2" in shell("restore", "before", "stale", status=1).err
    roll_back(fleet.authority, revision)
    assert "recover" in shell("publish", *AUTHORITY, status=1).err
    shell("recover", *AUTHORITY), shell("restore", "after", "restored"), shell("publish", "--authority", "restored")
    fleet.sender = Sender.load(fleet.path / "restored/params.pub")
    assert (fleet.reads(live), fleet.reads(lost), live.status().generation) == (True, False, 2)


def test_age_strings_from_before_and_after_work(make_fleet, shell):
    fleet = make_fleet(ago=1)
    device = fleet.enroll("a")
    (fleet.path / "identity").write_text(shell("identity", "--home", device.home.path).out)
    recipients = []
    for step in (fleet.authority.publish, fleet.authority.rotate, fleet.next_period):
        step()
        recipients.append(shell("recipient", "--params", fleet.params, "--to", "a").out.strip())
    device.sync()
    for recipient in recipients:
        file = shell.program("age", "-r", recipient, input=b"text").stdout
        assert shell.program("age", "-d", "-i", "identity", input=file).out == "text"


def test_a_locked_master_key_stays_under_its_lock(shell, age_key):
    identity, recipient = age_key
    shell("init", "authority", "--capacity", 8, "--master-to", recipient)
    shell("rotate", *AUTHORITY, env={"KEYTIDE_MASTER_IDENTITY": str(identity)})
    assert "KEYTIDE_MASTER_IDENTITY" in shell("publish", *AUTHORITY, status=1).err
    shell("publish", *AUTHORITY, env={"KEYTIDE_MASTER_IDENTITY": str(identity)})
