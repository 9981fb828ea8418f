"""A ticket enrols within its limits, undoes no revocation, and touches no key."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytide.authority import Authority
from keytide.schemas import limits
from keytide.schemas.authority.commands import REFUSALS
from keytide.schemas.errors import InputError, RefusedError
from keytide.schemas.names import matches
from keytide.sender import SigningKey
from tests.harness.tickets import AgeKey, DatedOperator, deliver, join_order, joined, live, refusal, states

DAY = 86400


def test_a_joined_key_has_the_tickets_groups_and_no_other(fleet):
    ticket = fleet.authority.create_ticket(names="pump-*", groups=["North"], uses=3)
    assert refusal(fleet, ticket, "pump-1", groups=("south",)) == "invalid"
    device = joined(fleet, ticket, "pump-1")
    fleet.authority.publish()
    assert fleet.reads(device) and fleet.reads(device, group="north") and not fleet.reads(device, group="south")
    assert states(fleet) == {ticket.id: ("open", 1)}


def test_two_workers_that_race_give_out_no_more_than_the_uses(make_fleet, registry_url):
    fleet = make_fleet(registry=registry_url)
    ticket = fleet.authority.create_ticket(names="pump-*", uses=5)
    orders = [join_order(fleet, ticket, f"pump-{number % 8}") for number in range(12)]

    def work(own):
        with Authority.open(fleet.authority.directory, clock=fleet.clock) as worker:
            return {order.id for order in own if deliver(fleet, order, worker=worker)[0].wrapped_key}

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(work, (orders, orders[::-1]))
    assert first == second and len(first) == len(live(fleet)) == fleet.authority.ledger.head().dealt == 5
    assert states(fleet) == {ticket.id: ("used", 5)}


@pytest.mark.parametrize("rival", ["join", "cancel"])
def test_what_is_committed_between_the_decision_and_its_commit_counts(fleet, monkeypatch, rival):
    ticket, registry = fleet.authority.create_ticket(names="*"), fleet.authority.ledger.registry

    def cut_in(*arguments):
        monkeypatch.undo()
        with Authority.open(fleet.authority.directory, clock=fleet.clock) as other:
            if rival == "join":
                deliver(fleet, join_order(fleet, ticket, "first"), worker=other)
            else:
                other.cancel_ticket(ticket.id, revoke=True)
        return registry.commit(*arguments)

    monkeypatch.setattr(registry, "commit", cut_in)
    assert refusal(fleet, ticket, "second") == {"join": "ticket-used", "cancel": "ticket-cancelled"}[rival]
    assert "second" not in live(fleet)


def test_one_batch_is_held_to_the_uses_too(fleet):
    ticket = fleet.authority.create_ticket(names="*", uses=2)
    receipts = deliver(fleet, *(join_order(fleet, ticket, name) for name in "aabc"))
    assert [each.refusal for each in receipts] == [None, "name-taken", None, "ticket-used"]


def test_patterns_and_names_are_matched_in_canonical_form(fleet):
    ticket = fleet.authority.create_ticket(names=" PUMP-＊.Site ", uses=9)
    expected = {
        "Ｐump-1.SITE": None,
        " pump-1.site": "name-taken",
        "pump-1xsite": "outside-ticket",
        "a pump-1.site": "outside-ticket",
        "pump-1.site.org": "outside-ticket",
        "рump-2.site": "outside-ticket",
        "pump-1.site\0x.site": "invalid",
        "": "invalid",
    }
    assert {name: refusal(fleet, ticket, name) for name in expected} == expected
    assert live(fleet) == ["pump-1.site"]


def _fits(pattern, name):
    if pattern.startswith("*"):
        return any(_fits(pattern[1:], name[start:]) for start in range(len(name) + 1))
    return pattern[:1] == name[:1] and (not pattern or _fits(pattern[1:], name[1:]))


@given(st.text("ab*", max_size=6), st.text("ab*", max_size=5), st.text("ab", max_size=2))
def test_a_pattern_within_another_takes_in_no_further_name(outer, inner, filling):
    name = inner.replace("*", filling)
    assert matches(inner, name) and matches(outer, name) == _fits(outer, name)
    assert matches(outer, name) or not matches(outer, inner)


def test_a_star_in_one_name_is_no_pattern(fleet):
    ticket = fleet.authority.create_ticket(name="*")
    assert [refusal(fleet, ticket, name) for name in ("a", "*")] == ["outside-ticket", None]


def test_it_ends_with_its_expiry_and_a_clock_that_is_behind_does_not_bring_it_back(make_fleet):
    fleet = make_fleet(ago=9)
    ticket, start = fleet.authority.create_ticket(names="*", uses=9, expires="2h"), fleet.clock.now
    fleet.clock.now += 7199
    assert refusal(fleet, ticket, "a") is None
    fleet.clock.now += 1
    assert refusal(fleet, ticket, "b") == "ticket-expired"
    fleet.next_period()
    fleet.clock.now = start
    assert refusal(fleet, ticket, "b") == "ticket-expired" and states(fleet) == {ticket.id: ("expired", 1)}


def test_the_same_age_key_gets_the_same_key_until_that_is_revoked(fleet):
    ticket, key = fleet.authority.create_ticket(name="a"), AgeKey()
    first = joined(fleet, ticket, "a", key=key)
    fleet.clock.now += 8 * DAY
    fleet.authority.cancel_ticket(ticket.id)
    assert joined(fleet, ticket, "a", key=key).home.current == first.home.current
    assert refusal(fleet, ticket, "a") == "ticket-cancelled"
    fleet.authority.revoke("a")
    assert refusal(fleet, ticket, "a", key.public) == "revoked"
    fleet.enroll("a")
    assert refusal(fleet, ticket, "a", key.public) == "revoked"


def test_cancelling_leaves_its_keys_and_with_revoke_takes_just_those(fleet):
    leaked, other = (fleet.authority.create_ticket(names="*", uses=9) for _ in range(2))
    thief, honest, _ = joined(fleet, leaked, "a", "x"), joined(fleet, other, "b"), joined(fleet, leaked, "c")
    replaced = fleet.enroll("c", reissue=True)
    assert not fleet.authority.cancel_ticket(leaked.id).holders
    assert refusal(fleet, leaked, "d") == "ticket-cancelled" and len(live(fleet)) == 3
    done = fleet.authority.cancel_ticket(leaked.text, revoke=True)
    assert [each.title for each in done.holders] == ["a (device x)"] and done.announced
    fleet.next_period()
    assert [fleet.reads(each) for each in (thief, honest, replaced)] == [False, True, True]
    with pytest.raises(RefusedError, match="does not know this ticket"):
        fleet.authority.cancel_ticket("0" * 16)


def test_no_ticket_touches_a_key_or_undoes_a_revocation_and_no_refusal_is_stored(fleet):
    for name in ("live", "gone", "expiring"):
        fleet.enroll(name)
    fleet.enroll("labelled", device="phone"), fleet.enroll("labelled and gone", device="phone")
    ticket = fleet.authority.create_ticket(names="*", uses=9)
    fleet.authority.revoke(["gone", "labelled and gone"]), fleet.authority.revoke("expiring", at="+1d")
    head = fleet.authority.ledger.head()
    for device in (None, "", "phone", "other"):
        found = [refusal(fleet, ticket, name, device=device) for name in ("live", "expiring", "labelled")]
        assert found == ["name-taken"] * 3
        assert {refusal(fleet, ticket, name, device=device) for name in ("gone", "labelled and gone")} == {"revoked"}
    for change in ({"reissue": True}, *({"action": each} for each in ("revoke", "enroll-keeping", "make-ticket"))):
        assert refusal(fleet, ticket, "live", **change) == "invalid"
    assert refusal(fleet, ticket, "new", "no age key") == refusal(fleet, ticket, "new", device="x" * 65) == "invalid"
    assert fleet.authority.ledger.head() == head


def test_a_ticket_is_no_operator_and_an_operator_is_no_ticket(fleet):
    fleet.enroll("a")
    ticket, operator = fleet.authority.create_ticket(names="*"), DatedOperator(fleet)
    now = int(fleet.clock() * 1000)
    order = join_order(fleet, ticket, "a", action="revoke", issued_ms=now + 1, expires_ms=now + 1000)
    assert deliver(fleet, order, lane=None)[0].refusal == "unknown-operator"
    assert deliver(fleet, operator.order("enroll", "b", wrap_to=AgeKey().public))[0].refusal == "unknown-ticket"
    taken_over = replace(join_order(fleet, ticket, "b"), wrap_to=AgeKey().public)
    assert deliver(fleet, taken_over, taken_over.signed(SigningKey.generate())) == [None, None]
    assert live(fleet) == ["a"]


def test_revoking_a_name_cancels_the_tickets_for_it_even_before_it_has_joined(fleet):
    own, pattern = fleet.authority.create_ticket(name="a"), fleet.authority.create_ticket(names="b*")
    done = fleet.authority.revoke("a")
    assert (done.holders, done.cancelled_tickets) == ((), (own.id,))
    assert refusal(fleet, own, "a") == "ticket-cancelled" and states(fleet)[pattern.id] == ("open", 0)
    fleet.enroll("a")
    adding = fleet.authority.create_ticket(name="a", add_device=True)
    fleet.authority.revoke("a"), fleet.enroll("a")
    assert refusal(fleet, adding, "a") == "ticket-cancelled"


def test_a_key_that_a_ticket_has_just_made_does_not_turn_a_revocation_away(fleet):
    fleet.enroll("a")
    ticket = fleet.authority.create_ticket(name="a", add_device=True, uses=9)
    order = DatedOperator(fleet).order("revoke", "a")
    fleet.clock.now += 5
    assert refusal(fleet, ticket, "a") is None
    assert deliver(fleet, order, lane=None)[0].refusal is None
    assert not live(fleet) and refusal(fleet, ticket, "a") == "ticket-cancelled"


def test_a_revoked_device_does_not_come_back_by_its_ticket_or_its_label(fleet):
    fleet.enroll("a")
    first, second = (fleet.authority.create_ticket(name="a", add_device=True, uses=9) for _ in range(2))
    assert refusal(fleet, first, "a", device="Phone") is None
    assert fleet.authority.revoke("a", device="phone").cancelled_tickets == (first.id,)
    assert refusal(fleet, first, "a", device="tablet") == "ticket-cancelled"
    fleet.authority.publish(), fleet.next_period(4)
    assert refusal(fleet, second, "a") is None  # The name's row now forgets the phone.
    assert {refusal(fleet, second, "a", device=label) for label in ("phone", "default")} == {"device-taken"}


def test_an_added_device_expires_with_its_name(fleet):
    fleet.enroll("a")
    end = fleet.authority.revoke("a", at="+1d").effective_period
    joined(fleet, fleet.authority.create_ticket(name="a", add_device=True), "a")
    assert [each.revoked_from for each in fleet.authority.holders()] == [end, end]


def test_a_full_tree_and_the_limits_for_one_name_take_no_use(make_fleet, monkeypatch):
    monkeypatch.setattr(limits, "DEVICES", 2), monkeypatch.setattr(limits, "TICKETS_FOR_A_NAME", 1)
    fleet = make_fleet(capacity=4)
    ticket = fleet.authority.create_ticket(name="a", add_device=True, uses=9)
    with pytest.raises(RefusedError, match="open tickets"):
        fleet.authority.create_ticket(name="a")
    assert [refusal(fleet, ticket, "a") for _ in range(3)] == [None, None, "many-devices"]
    pattern = fleet.authority.create_ticket(names="*", uses=9)
    assert [refusal(fleet, pattern, name) for name in "bcd"] == [None, None, "full"]
    assert set(states(fleet).values()) == {("open", 2)}


def test_a_ticket_that_could_never_work_is_not_made(fleet):
    fleet.enroll("live"), fleet.enroll("gone"), fleet.authority.revoke("gone")
    for terms, cause in (
        ({}, "exactly one"),
        ({"name": "a", "names": "a*"}, "exactly one"),
        ({"name": " "}, "the name"),
        ({"names": ""}, "the pattern"),
        ({"name": "a", "uses": 2}, "enrolled once"),
        ({"name": "pump-*", "uses": 2}, "--names"),
        ({"names": "a*", "uses": 0}, "uses"),
        ({"names": "a*", "uses": 2**70}, "uses"),
        ({"names": "a*", "add_device": True}, "one name"),
        ({"name": "a", "expires": "0s"}, "at least 1s"),
        ({"name": "a", "expires": "9000d"}, "ten years"),
        ({"name": "a", "relay": "relay.example.org"}, "https://"),
        ({"name": "a", "relay": "https://" + "x" * 5000}, "too long"),
    ):
        with pytest.raises(InputError, match=cause):
            fleet.authority.create_ticket(**terms)
    for terms, code in (({"name": "live"}, "name-taken"), ({"name": "gone", "add_device": True}, "revoked")):
        with pytest.raises(RefusedError, match=REFUSALS[code][-20:]):
            fleet.authority.create_ticket(**terms)
    assert not states(fleet)
