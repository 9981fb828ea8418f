"""Which revocations the gates are told of, and that no one else learns the names."""

import time

import pytest

from keytide.authority import Authority, Operator
from keytide.authority.enrolment.bulk import enroll_all
from keytide.authority.enrolment.name_list import NameList, Row
from keytide.authority.service.commands import answer_commands
from keytide.schemas.authority.commands import Command, Extras
from keytide.schemas.codec.records import kind_of
from keytide.schemas.errors import BehindError, InputError, NoKeyError
from keytide.schemas.proofs.notice import Notice
from keytide.sender import SigningKey
from tests.harness.admin import _sql, delete_topic, roll_back
from tests.harness.fleet import collect


@pytest.fixture
def fleet(make_fleet, registry_url):
    fleet = make_fleet(ago=100, registry=registry_url)
    fleet.gate, fleet.pump = fleet.enroll("gate", groups="keytide:gates"), fleet.enroll("the secret pump")
    fleet.authority.publish()
    return fleet


def told(gate):
    return [(each.name, each.effective_period) for each in collect(gate.watch(follow=False))]


def notices(fleet):
    return [Notice.decode(value) for value in fleet.records(fleet.topics.events) if kind_of(value) == Notice.KIND]


def test_only_a_gate_learns_the_name(fleet):
    fleet.authority.revoke("the secret pump")
    assert told(fleet.gate) == [("the secret pump", fleet.period + 1)]
    assert not any(b"secret pump" in value for topic in fleet.topics.all for value in fleet.records(topic))
    fleet.pump.sync()
    with pytest.raises(NoKeyError):
        fleet.pump.decrypt(notices(fleet)[0].message)
    with pytest.raises(InputError, match="--group keytide:gates"):
        told(fleet.pump)


def test_an_authority_with_no_gate_writes_nothing_new(make_fleet):
    fleet = make_fleet()
    fleet.enroll("pump"), fleet.authority.publish()
    fleet.authority.revoke("pump", at="+3h"), fleet.authority.revoke("pump"), fleet.authority.revoke("pump")
    assert not notices(fleet)
    assert [entry.KIND for _, entry in fleet.authority.audit()] == ["enrolled", "sealed", "revoked", "revoked"]


def test_notices_end_with_the_last_gate(fleet):
    fleet.authority.revoke("gate"), fleet.next_period(), fleet.authority.revoke("the secret pump")
    assert len(notices(fleet)) == 1


@pytest.mark.parametrize("at", ["+1s", "+1h", "+3h"])
def test_an_expiry_gets_none_until_it_becomes_a_revocation(fleet, at):
    fleet.clock.now = fleet.period * fleet.length + 60
    assert fleet.authority.revoke("the secret pump", at=at).effective_period > fleet.period
    assert not notices(fleet)
    fleet.authority.revoke("the secret pump")
    assert told(fleet.gate) == [("the secret pump", fleet.period + 1)]


@pytest.mark.parametrize("at", ["now", "-1s"])
def test_a_time_that_has_come_is_no_expiry(fleet, at):
    fleet.authority.revoke("the secret pump", at=at)
    assert told(fleet.gate) == [("the secret pump", fleet.period + 1)]


def test_an_operators_time_in_this_period_is_an_expiry_too(make_fleet, monkeypatch):
    fleet = make_fleet()
    with Operator(fleet.params, fleet.bus_url, SigningKey.generate()) as operator:
        monkeypatch.setattr(operator, "submit", lambda orders: [order.period for order in orders])
        assert operator.revoke("a", at=time.time() + 5) == [fleet.period + 1]
        assert operator.revoke("a", at="now") == [fleet.period]


def test_an_expired_key_gets_one_notice_for_as_long_as_a_gate_may_pass_it(make_fleet):
    fleet = make_fleet(ago=100, period_length=86400)
    gate, end = fleet.enroll("gate", groups="keytide:gates"), fleet.period + 1
    fleet.enroll("a"), fleet.enroll("b"), fleet.authority.publish(), fleet.authority.revoke(["a", "b"], at="+1d")
    fleet.clock.now += 29 * 86400
    fleet.authority.publish(accept_jump=True), fleet.authority.revoke("a")
    revision = fleet.authority.ledger.head().revision
    fleet.authority.revoke("a")
    assert told(gate) == [("a", end)] and fleet.authority.ledger.head().revision == revision
    fleet.clock.now += 5 * 86400
    fleet.authority.publish(accept_jump=True), fleet.authority.revoke("b")
    assert len(notices(fleet)) == 1


def test_the_notice_of_a_later_device_covers_one_that_is_no_longer_listed(fleet):
    fleet.enroll("ann", device="old"), fleet.authority.revoke("ann", at="+1h"), fleet.next_period(5)
    fleet.enroll("ann", device="new"), fleet.authority.revoke("ann", at="+1h"), fleet.next_period(5)
    (newer,) = fleet.authority.revoke("ann").holders
    assert told(fleet.gate) == [("ann", newer.revoked_from)]


def test_a_reissue_gets_one_unless_it_is_planned(fleet):
    rows = NameList("list", [Row(1, "the secret pump")], [])
    fleet.enroll("the secret pump", reissue=True, planned=True)
    enroll_all(fleet.authority, rows, fleet.path / "keys", reissue=True, planned=True)
    assert not notices(fleet)
    fleet.enroll("the secret pump", reissue=True)
    assert told(fleet.gate) == [("the secret pump", fleet.period + 1)]
    with pytest.raises(InputError, match="goes with --reissue"):
        fleet.enroll("new", planned=True)


def test_the_reissue_of_a_key_that_was_about_to_expire_gets_one(fleet):
    fleet.authority.revoke("the secret pump", at="+1h"), fleet.enroll("the secret pump", reissue=True)
    assert told(fleet.gate) == [("the secret pump", fleet.period + 1)]


def test_an_operators_commands_count_the_same(make_fleet, age_key):
    fleet, key = make_fleet(), SigningKey.generate()
    gate, _, _ = fleet.enroll("gate", groups="keytide:gates"), fleet.enroll("a"), fleet.enroll("b")
    fleet.authority.add_operator("ops", key.public), fleet.authority.publish()
    with Operator(fleet.params, fleet.bus_url, key) as operator:
        planned = operator.order(
            "enroll", "a", reissue=True, wrap_to=age_key[1], packed_extras=Extras(is_planned=True).packed
        )
        orders = [planned, operator.order("notice", "a"), operator.order("revoke", "b")]
    answer_commands(fleet.authority, [Command.holding(order, fleet.parameters).encode() for order in orders])
    assert len(fleet.authority.all_keys()) == 4 and told(gate) == [("b", fleet.period + 1)]


def test_the_first_gate_is_told_of_what_came_before_it(make_fleet):
    fleet = make_fleet(ago=100)
    fleet.enroll("pump"), fleet.authority.publish(), fleet.authority.revoke("pump")
    assert told(fleet.enroll("gate", groups="keytide:gates")) == [("pump", fleet.period + 1)]


def test_the_first_gate_is_not_told_of_an_expiry_unless_a_revocation_followed(make_fleet):
    fleet = make_fleet(ago=100)
    fleet.enroll("a"), fleet.enroll("b"), fleet.authority.publish()
    fleet.authority.revoke(["a", "b"], at="+1h"), fleet.authority.revoke("b")
    assert told(fleet.enroll("gate", groups="keytide:gates")) == [("b", fleet.period + 1)]


def test_many_long_names_go_into_several_notices(make_fleet, monkeypatch):
    monkeypatch.setattr("keytide.authority.journal.notices.NAMES_IN_A_NOTICE", 2)
    fleet, names = make_fleet(), [char * 256 for char in "\U00020000\U00020001\U00020002"]
    gate, _ = fleet.enroll("gate", groups="keytide:gates"), fleet.authority.publish()
    for name in names:
        fleet.enroll(name)
    fleet.authority.revoke(names)
    assert [name for name, _ in told(gate)] == names and len(notices(fleet)) == 2


def test_a_notice_that_a_crash_kept_back_goes_out_with_the_next_command(fleet):
    fleet.authority.ledger.change("test", lambda draft: draft.revoke("the secret pump"))
    with Authority.open(fleet.authority.directory, clock=fleet.clock) as other:
        other.publish()
    fleet.authority.publish()
    assert told(fleet.gate) == [("the secret pump", fleet.period + 1)] and len(notices(fleet)) == 1


def test_a_recovery_tells_of_what_was_revoked_on_the_stale_registry(fleet):
    revision = fleet.authority.ledger.head().revision
    fleet.enroll("the secret pump", reissue=True, planned=True), roll_back(fleet.authority, revision)
    with pytest.raises(BehindError, match="is noted"):
        fleet.authority.revoke("the secret pump")
    fleet.authority.recover()
    assert told(fleet.gate) == [("the secret pump", fleet.period + 1)]


@pytest.mark.parametrize("is_expiry", [True, False])
def test_a_recovery_tells_an_expiry_from_a_revocation(fleet, is_expiry):
    """The bus's history has the expiry, or else the stale registry's has."""
    authority, name = fleet.authority, "the secret pump"
    revision, period = authority.ledger.head().revision, fleet.period + 1
    fleet.enroll("other") if is_expiry else authority.revoke(name, at="+1h")
    roll_back(authority, revision)
    authority.ledger.change("test", lambda draft: draft.revoke_on_request(name, period if is_expiry else None))
    assert authority.recover().revoked_again == {name: period}
    assert told(fleet.gate) == ([] if is_expiry else [(name, period)])


def test_notices_are_sent_again_once_if_their_topic_alone_is_lost(fleet, monkeypatch):
    monkeypatch.setattr("keytide.authority.journal.notices._LOOK_EVERY", 0)
    fleet.authority.revoke("the secret pump")
    for _ in range(2):
        delete_topic(fleet.bus_url, fleet.topics.events)
        fleet.authority.publish(), fleet.authority.publish()
        assert told(fleet.gate) == [("the secret pump", fleet.period + 1)] and len(notices(fleet)) == 1
    fleet.authority.recover()
    assert len(notices(fleet)) == 2


@pytest.mark.parametrize("found_by", ["a look", "the next notice"])
def test_notices_are_sent_again_if_their_topic_loses_its_tail(fleet, monkeypatch, found_by):
    monkeypatch.setattr("keytide.authority.journal.notices._LOOK_EVERY", 0 if found_by == "a look" else 3600)
    fleet.enroll("first"), fleet.enroll("last"), fleet.authority.revoke("first")
    end, events = len(fleet.records(fleet.topics.events)), f"topic = '{fleet.topics.events.name}'"
    fleet.authority.revoke("the secret pump")
    _sql(
        fleet.bus_url,
        f"DELETE FROM records WHERE offset >= {end} AND partition IN (SELECT id FROM partitions WHERE {events})",
        f"UPDATE partitions SET next = {end} WHERE {events}",
    )
    fleet.authority.publish() if found_by == "a look" else fleet.authority.revoke("last")
    assert ("the secret pump", fleet.period + 1) in told(fleet.gate)


def test_a_new_bus_gets_the_notices_again(fleet):
    fleet.authority.revoke("the secret pump")
    for topic in fleet.topics.every:
        delete_topic(fleet.bus_url, topic)
    fleet.authority.recover(new_bus=True), fleet.authority.publish(fleet.period)
    assert told(fleet.gate) == [("the secret pump", fleet.period + 1)]


def test_notices_follow_a_rotation(fleet):
    fleet.authority.rotate(at="+1h"), fleet.next_period(), fleet.authority.retire(1), fleet.next_period()
    fleet.authority.revoke("the secret pump")
    assert told(fleet.gate) == [("the secret pump", fleet.period + 1)]
