from dataclasses import replace

import pytest

from keytide.authority.rules import NOTED
from keytide.schemas.authority.commands import Extras
from keytide.schemas.authority.journal import Answered
from keytide.schemas.authority.ticket import Terms, Ticket
from keytide.schemas.errors import InputError
from keytide.sender import SigningKey
from tests.harness.tickets import AgeKey, DatedOperator, deliver, live, refusal, states


def test_it_touches_only_its_names_and_gives_only_its_groups(fleet):
    fleet.enroll("boss"), fleet.enroll("crew-0", groups="secret")
    web = DatedOperator(fleet, names="Crew-*", groups=["Room"])
    outside = [
        web.enroll("other"),
        web.enroll("boss", "phone"),
        web.enroll("boss", reissue=True),
        web.revoke("boss"),
        web.revoke("unknown"),
        web.enroll("crew-1", groups=("room", "secret")),
        web.enroll("crew-0", action="enroll-keeping", reissue=True),
        web.enroll("crew-0", "phone", action="enroll-keeping"),
        web.make_ticket(names="*"),
        web.make_ticket(names="crew*"),
        web.make_ticket(name="boss", add_device=True),
        web.make_ticket(names="crew-*", groups="secret"),
        web.cancel(fleet.authority.create_ticket(names="*"), revokes=True),
    ]
    assert set(outside) == {"outside-limits"} and live(fleet) == ["boss", "crew-0"]
    within = [web.enroll("CREW-1", groups=("ROOM",)), web.revoke("crew-0"), web.make_ticket(names="crew-a*")]
    assert [*within, web.cancel(web.ticket)] == [None] * 4 and live(fleet) == ["boss", "crew-1"]


def test_a_pattern_alone_allows_no_group(fleet):
    assert DatedOperator(fleet, names="*").enroll("a", groups=("north",)) == "outside-limits"
    assert DatedOperator(fleet, "counted", uses=1).enroll("a", groups=("north",)) is None


def test_its_own_enrolments_and_its_tickets_share_its_uses(fleet):
    web, tickets = DatedOperator(fleet, uses=3), []
    assert web.make_ticket(names="*", uses=4) == "operator-used"
    for _ in range(2):
        assert web.make_ticket(names="*", uses=3) is None
        tickets.append(web.ticket)
    assert [web.enroll("a"), web.enroll("a")] == [None, "enrolled"]
    assert [refusal(fleet, ticket, name) for ticket, name in zip(tickets, "bc", strict=True)] == [None, None]
    assert {refusal(fleet, ticket, "d") for ticket in tickets} == {"ticket-used"}
    assert web.enroll("d") == web.enroll("a", reissue=True) == web.make_ticket("d") == "operator-used"
    assert live(fleet) == ["a", "b", "c"] and web.revoke("a") is None


def test_its_tickets_end_when_it_is_removed_and_stay_so_when_it_is_added_again(fleet):
    web = DatedOperator(fleet, uses=2)
    web.make_ticket(names="*", uses=2), refusal(fleet, web.ticket, "a")
    fleet.authority.remove_operator("ops")
    assert refusal(fleet, web.ticket, "b") == "ticket-cancelled"
    fleet.clock.now += 1
    fleet.authority.add_operator("ops", web.key.public, uses=2)
    assert refusal(fleet, web.ticket, "b") == "ticket-cancelled"
    assert [web.enroll(name) for name in "bcd"] == [None, None, "operator-used"]
    assert [each.name for each in fleet.authority.cancel_ticket(web.ticket.id, revoke=True).holders] == ["a"]


def test_its_tickets_expire_with_it(fleet):
    web = DatedOperator(fleet, expires="1h")
    assert web.make_ticket("a") is None
    fleet.clock.now += 3600
    assert refusal(fleet, web.ticket, "a") == "ticket-expired"
    assert web.enroll("a") == web.revoke("a") == web.make_ticket("a") == "operator-expired"


def test_one_who_may_only_revoke_cancels_tickets_and_makes_none(fleet):
    guard, ticket = DatedOperator(fleet, revoke_only=True), fleet.authority.create_ticket(names="*", uses=2)
    refusal(fleet, ticket, "a")
    assert guard.make_ticket("b") == "not-allowed"
    assert guard.cancel(ticket, revokes=True) is None and not live(fleet)


def test_no_order_makes_a_ticket_anew(fleet):
    web = DatedOperator(fleet)
    terms = Terms(SigningKey.generate().public_bytes, None, "*", (), 1, 60, False)
    order = web.order("make-ticket", extras=Extras(terms=terms.encode()))
    assert [each.refusal for each in deliver(fleet, order, order, lane=None)] == [None, None]
    ticket = fleet.authority.create_ticket(name="a")
    fleet.authority.cancel_ticket(ticket.id)
    again = Terms(Ticket.find_in(ticket.text).key.public_bytes, "a", None, (), 1, 60, False)
    for data in (again.encode(), b"junk", None):
        assert web.ask("make-ticket", extras=Extras(terms=data)) == "invalid"
    assert sorted(states(fleet).values()) == [("cancelled", 0), ("open", 0)]


@pytest.mark.parametrize("action", [NOTED, "notice", "no-notice"])
def test_a_refused_order_cannot_pass_for_a_note_of_the_authoritys(fleet, action):
    """A recovery or a cure would carry such a note out, on a name that is not the operator's."""
    assert DatedOperator(fleet, names="crew-*").ask(action, "boss") == "invalid"
    assert [entry.action for _, entry in fleet.authority.audit() if isinstance(entry, Answered)] == ["unknown"]


@pytest.mark.parametrize("limit", [{"uses": 0}, {"expires": "0s"}, {"names": " "}, {"expires": -1}])
def test_a_limit_that_allows_nothing_is_refused(fleet, limit):
    with pytest.raises(InputError):
        DatedOperator(fleet, **limit)


@pytest.mark.parametrize(("seconds_later", "refused"), [(299, None), (301, "expired")])
def test_adding_an_operator_again_revives_its_revocations_and_no_old_enrolment(fleet, seconds_later, refused):
    web, _ = DatedOperator(fleet, expires=1), fleet.enroll("b")
    fleet.clock.now += 5
    orders = [web.order("enroll", "a", wrap_to=AgeKey().public), web.order("revoke", "b")]
    orders = [replace(each, expires_ms=each.issued_ms + 3_600_000).signed(web.key) for each in orders]
    assert {each.refusal for each in deliver(fleet, *orders, lane=None)} == {"operator-expired"}
    fleet.clock.now += seconds_later
    fleet.authority.remove_operator("ops"), fleet.authority.add_operator("ops", web.key.public)
    assert [each.refusal for each in deliver(fleet, *orders, lane=None)] == [refused, None]
