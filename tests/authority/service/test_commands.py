import time
from dataclasses import replace

import pytest

from keytide.authority import Operator, watch
from keytide.authority.service.commands import answer_commands
from keytide.authority.service.status import read_status
from keytide.schemas.authority.commands import Command, Receipt, RevocationEvent
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.errors import RefusedError, UnavailableError
from tests.harness.fleet import collect

KEY = SigningKey(b"k" * 32)


@pytest.fixture
def desk(make_fleet):
    fleet = make_fleet(clock=time.time)
    fleet.authority.add_operator("ops", KEY.public)
    with Operator(fleet.params, fleet.bus_url, KEY, timeout=0.2) as fleet.operator:
        yield fleet


def deliver(desk, *orders):
    """The receipts that come of it."""
    before = len(desk.records(desk.topics.receipts))
    values = [
        order if isinstance(order, bytes) else Command.holding(order, desk.parameters).encode() for order in orders
    ]
    answer_commands(desk.authority, values)
    return [Receipt.verify(value, desk.parameters) for value in desk.records(desk.topics.receipts)[before:]]


def revoked(desk):
    return [holder.name for holder in desk.authority.holders() if holder.revoked_from is not None]


def test_a_redelivered_command_acts_once_and_gets_the_same_answer(desk, age_key):
    desk.enroll("a")
    order = desk.operator.order("enroll", "a", reissue=True, wrap_to=age_key[1])
    receipts = deliver(desk, order, order) + deliver(desk, order)
    assert len({(receipt.refusal, receipt.leaf, receipt.effective_period) for receipt in receipts}) == 1
    assert all(receipt.wrapped_key for receipt in receipts) and desk.authority.ledger.head().dealt == 2


def test_an_old_revocation_does_not_hit_a_key_issued_since(desk):
    desk.enroll("a")
    played, held_back = (desk.operator.order("revoke", "a") for _ in range(2))
    too_early = desk.operator.order("revoke", "b")
    assert [receipt.refusal for receipt in deliver(desk, played, too_early)] == [None, "unknown-name"]
    desk.enroll("a"), desk.enroll("b")
    assert [receipt.refusal for receipt in deliver(desk, played, held_back, too_early)] == [
        None,
        "newer-key",
        "unknown-name",
    ]
    assert revoked(desk) == []


def test_bad_commands_are_counted_and_do_not_stop_the_good_one(desk, make_fleet):
    desk.enroll("a"), desk.enroll("b")
    order, stranger = desk.operator.order("revoke", "a"), SigningKey.generate()
    receipts = deliver(
        desk,
        b"",
        b"\xc1junk",
        Command.holding(order, make_fleet().parameters).encode(),
        replace(order, signature=bytes(64)),
        replace(order, operator=stranger.public_bytes).signed(stranger),
        replace(order, expires_ms=order.issued_ms - 5000).signed(KEY),
        replace(order, issued_ms=order.issued_ms + 3_000_000).signed(KEY),
        replace(order, action="format").signed(KEY),
        replace(order, name="\x00" * 5000).signed(KEY),
        replace(order, period=2**62).signed(KEY),
        desk.operator.order("enroll", "c"),
        desk.operator.revoke_command("B"),
    )
    assert len(receipts) == 8 and revoked(desk) == ["b"]
    expected = {"malformed": 3, "unsigned": 1, "unknown-operator": 1, "expired": 2, "invalid": 4, "done": 1}
    assert read_status(desk.authority.ledger).commands == expected


def test_operators_can_be_limited_and_removed(desk, age_key):
    desk.enroll("a"), desk.enroll("b")
    with pytest.raises(RefusedError, match="remove it first"):
        desk.authority.add_operator("other", KEY.public)
    desk.authority.remove_operator(KEY.public)
    assert deliver(desk, desk.operator.order("revoke", "a"))[0].refusal == "unknown-operator"
    desk.authority.add_operator("alerts", KEY.public, revoke_only=True)
    receipts = deliver(desk, desk.operator.order("enroll", "c", wrap_to=age_key[1]), desk.operator.order("revoke", "b"))
    assert [receipt.refusal for receipt in receipts] == ["not-allowed", None] and revoked(desk) == ["b"]
    assert [entry.actor for _, entry in desk.authority.audit() if entry.KIND == "revoked"] == ["operator alerts"]


def test_no_name_crosses_the_bus_in_clear_and_no_length_gives_one_away(desk, age_key):
    order = desk.operator.order("enroll", "secret-name", groups=("secret-group",), wrap_to=age_key[1])
    deliver(desk, order, desk.operator.order("revoke", "secret-name"), desk.operator.order("revoke", "secret-absent"))
    desk.authority.publish()
    everything = [value for topic in desk.topics.all for value in desk.records(topic)]
    everything.append(Command.holding(order, desk.parameters).encode())
    assert len(everything) > 6 and not any(b"secret-" in value for value in everything)
    assert len(desk.operator.revoke_command("a")) == len(desk.operator.revoke_command("a" * 200))


def test_without_a_worker_the_operator_is_told_so(desk):
    with pytest.raises(UnavailableError, match="is `keytide serve` running"):
        desk.operator.revoke("a")


def test_watch_gives_each_genuine_event_once(make_fleet, bus_url):
    fleet = make_fleet(bus=bus_url)
    leaves = [fleet.enroll(name).status().leaf for name in "ab"]
    fleet.authority.revoke("a", at="+3h")
    forged = RevocationEvent(fleet.parameters.fingerprint, 1, 9, 0).signed(KEY).encode()
    fleet.authority.revoke(["a", "b"])
    fleet.bus.append(
        fleet.topics.events, [(0, value) for value in (forged, b"junk", *fleet.records(fleet.topics.events))]
    )
    events = collect(watch(fleet.params, bus_url, follow=False))
    expected = [(leaves[0], fleet.period + 3), (leaves[0], fleet.period), (leaves[1], fleet.period)]
    assert [(event.leaf, event.effective_period) for event in events] == expected
    assert collect(watch(fleet.params, bus_url, follow=False, history=False)) == []
