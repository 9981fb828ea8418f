"""Reissues, revocations and expiries, and the tickets that could undo them."""

import pytest

from keytide.schemas import limits
from keytide.schemas.topics import Lane
from tests.harness.tickets import AgeKey, DatedOperator, deliver, live, refusal, states

DAY = 86400


def adding(fleet, **terms):
    return fleet.authority.create_ticket(name="a", add_device=True, uses=9, **terms)


@pytest.mark.parametrize(("label", "planned"), [(None, False), ("phone", False), (None, True)])
def test_a_replaced_key_does_not_join_again(fleet, label, planned):
    ticket, other, key = adding(fleet), adding(fleet), AgeKey()
    refusal(fleet, ticket, "a", key.public, label)
    done = fleet.authority.enroll(
        "a", fleet.path / "k", device=label, reissue=True, planned=planned, wrap_to=key.public
    )
    assert done.cancelled_tickets == (() if planned else (ticket.id,))
    assert refusal(fleet, ticket, "a", key.public) == "revoked" and len(live(fleet)) == 1
    assert states(fleet) == {ticket.id: ("open" if planned else "cancelled", 1), other.id: ("open", 0)}


def test_revoking_a_device_cancels_its_ticket_after_a_planned_reissue_too(fleet):
    ticket = adding(fleet)
    refusal(fleet, ticket, "a"), refusal(fleet, ticket, "a", device="phone")
    fleet.authority.enroll("a", fleet.path / "k", device="phone", reissue=True, planned=True)
    assert fleet.authority.revoke("a", device="phone").cancelled_tickets == (ticket.id,)


def test_a_clock_that_is_ahead_hides_no_ticket_from_a_revocation(fleet):
    ticket = adding(fleet, expires="1d")
    refusal(fleet, ticket, "a"), refusal(fleet, ticket, "a", device="phone")
    fleet.clock.now += 2 * DAY
    adding(fleet), fleet.authority.revoke("a", device="phone")
    fleet.clock.now -= 2 * DAY
    assert refusal(fleet, ticket, "a") == "ticket-cancelled"


def test_only_open_tickets_count_towards_the_limit(fleet, monkeypatch):
    monkeypatch.setattr(limits, "TICKETS_FOR_A_NAME", 2)
    web = DatedOperator(fleet)
    assert [web.make_ticket("a") for _ in range(3)] == [None, None, "many-tickets"]
    fleet.authority.remove_operator("ops")
    ticket = adding(fleet)
    assert fleet.authority.revoke("a").cancelled_tickets == (ticket.id,)


def test_an_expiry_leaves_the_tickets_whose_devices_would_inherit_it(fleet):
    fleet.enroll("a")
    ticket, unused = adding(fleet), fleet.authority.create_ticket(name="b")
    done = fleet.authority.revoke(["a", "b"], at=fleet.clock() + 300 * DAY)
    assert done.cancelled_tickets == (unused.id,) and refusal(fleet, ticket, "a") is None
    assert [each.revoked_from for each in fleet.authority.holders()] == [done.effective_period] * 2


def test_a_device_that_is_added_meanwhile_does_not_shield_the_others(fleet):
    web, boss = DatedOperator(fleet, "web", names="a"), DatedOperator(fleet, "boss")
    fleet.enroll("a")
    ticket, order = adding(fleet), boss.order("revoke", "a")
    fleet.clock.now += 1
    assert web.enroll("a", "new") is None
    for receipt in deliver(fleet, order, order, lane=None):
        assert receipt.refusal == "newer-key" and receipt.effective_period is not None
    assert live(fleet) == ["a (device new)"] and states(fleet)[ticket.id] == ("cancelled", 0)


def test_an_expired_operator_adds_nothing_to_the_journal(fleet):
    web = DatedOperator(fleet, expires=1)
    fleet.clock.now += 5
    head = fleet.authority.ledger.head()
    assert web.revoke("a") == "operator-expired"
    assert not any(deliver(fleet, *(web.order("revoke", "a") for _ in range(40)), lane=Lane.OPERATORS))
    assert fleet.authority.ledger.head() == head
