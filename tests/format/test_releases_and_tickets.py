"""A release refuses what it would misread of tickets, devices and limits, and reads all that does not use them."""

import pytest

from keytide.authority import Authority
from keytide.authority.journal.backup import backup
from keytide.authority.tickets.offering import offer_joining
from keytide.schemas.errors import RefusedError
from keytide.sender import SigningKey
from tests.harness.admin import roll_back
from tests.harness.servers import ROOT
from tests.harness.tickets import AgeKey, DatedOperator, joined, live

AUTHORITY = ("--authority", "authority")
FEATURES = {
    "a ticket": lambda fleet: fleet.authority.create_ticket(name="b"),
    "a device": lambda fleet: fleet.enroll("a", device="phone"),
    "limits": lambda fleet: fleet.authority.add_operator("web", SigningKey.generate().public, names="crew-*"),
}


@pytest.fixture(params=[1, 2])
def old(shell, request):
    program = ROOT / f"build/format-{request.param}/bin/keytide"
    return lambda *arguments, **options: shell.program(program, *arguments, **options)


@pytest.mark.parametrize("feature", FEATURES)
def test_a_release_refuses_the_registry_the_backup_and_the_journal(fleet, old, feature):
    fleet.enroll("a")
    revision = fleet.authority.ledger.head().revision
    FEATURES[feature](fleet), backup(fleet.authority, fleet.path / "backup")
    head = fleet.authority.ledger.head()
    assert "upgrade" in old("revoke", *AUTHORITY, "a", status=1).err
    old("restore", "backup", "restored", status=1)
    assert fleet.authority.ledger.head() == head and not (fleet.path / "restored").exists()
    roll_back(fleet.authority, revision)
    old("recover", *AUTHORITY, status=1)
    fleet.authority.recover()
    assert fleet.authority.ledger.head() == head


def test_a_release_reads_an_authority_that_has_used_nothing_new(fleet, old):
    operator = DatedOperator(fleet)
    fleet.enroll("a", device="default"), operator.enroll("b", ""), operator.revoke("b", "")
    fleet.authority.revoke("a", device="default"), offer_joining(fleet.authority.bus_copy)
    with pytest.raises(RefusedError):
        fleet.authority.create_ticket(name="a")
    backup(fleet.authority, fleet.path / "backup")
    old("restore", "backup", "restored"), old("publish", *AUTHORITY)


def test_a_releases_authority_takes_tickets_and_its_devices_read_a_joined_key(fleet, old):
    fleet.authority.close()
    old("init", "released", "--capacity", 8), old("enroll", "--authority", "released", "a", "-o", "a.key")
    fleet.authority = Authority.open(fleet.path / "released")
    fleet.topics, key = fleet.authority.bus_copy.topics, AgeKey()
    joined(fleet, fleet.authority.create_ticket(name="a", add_device=True), "a", "phone", key)
    fleet.authority.revoke("a", device="default"), fleet.authority.publish()
    assert live(fleet) == ["a (device phone)"]
    old("subscribe", "--home", "h", "--key", "joined-0.key", "--identity", "joined-0.txt", "--once")
    old("send", "--params", "released/params.pub", "--bus", "released/bus.db", "--to", "a", input=b"mail")
    assert "| mail" in old("receive", "--home", "h", "--once").out
