"""Tickets, uses and devices through backups, recoveries, rotations and thefts."""

import time
from contextlib import closing

import pytest

from keytide.authority import Authority, Operator
from keytide.authority.journal.backup import backup
from keytide.authority.restoring import restore
from keytide.authority.tickets.offering import offer_joining
from keytide.authority.tickets.terms import Wanted, draw
from keytide.bus.desk import believing
from keytide.cli.authority.cure_report import cure_warnings
from keytide.schemas.authority.commands import Extras
from keytide.schemas.authority.journal import Answered
from keytide.schemas.errors import BehindError, UnavailableError
from keytide.schemas.slots import slot_of
from keytide.sender import Sender, SigningKey
from tests.clients.joining.serving import worker_for
from tests.harness.admin import delete_topic, roll_back
from tests.harness.thief import Thief
from tests.harness.tickets import AgeKey, DatedOperator, deliver, join_order, joined, live, refusal, states


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(ago=9)


def facts(authority):
    draft = authority.ledger.draft("test")
    return list(authority.holders()), authority.tickets(), [draft.used_by(each) for each in authority.operators()]


def restored(fleet, **options):
    fleet.authority.close()
    recovery = restore(fleet.path / "backup", fleet.path / "restored", clock=fleet.clock, **options)
    fleet.authority = Authority.open(fleet.path / "restored", clock=fleet.clock)
    return recovery


def go_on(fleet):
    fleet.next_period()
    fleet.sender = Sender(fleet.lineage, clock=fleet.clock)


@pytest.mark.parametrize("loss", ["registry", "directory", "bus"])
def test_uses_cancellations_and_devices_outlive_a_loss(make_fleet, registry_url, loss):
    fleet, key = make_fleet(registry=registry_url), AgeKey()
    web, cancelled = DatedOperator(fleet, uses=2), fleet.authority.create_ticket(names="*")
    web.make_ticket("a", add_device=True, uses=2)
    backup(fleet.authority, fleet.path / "backup")
    revision = fleet.authority.ledger.head().revision
    refusal(fleet, web.ticket, "a"), refusal(fleet, web.ticket, "a", key.public, "phone")
    fleet.authority.cancel_ticket(cancelled.id)
    before = facts(fleet.authority)
    if loss == "registry":
        roll_back(fleet.authority, revision)
        with pytest.raises(BehindError):
            refusal(fleet, cancelled, "b")
        fleet.authority.recover()
    elif loss == "bus":
        backup(fleet.authority, fleet.path / "backup", force=True)
        for topic in fleet.topics.every:
            delete_topic(fleet.bus_url, topic)
        restored(fleet, new_bus=True)
        offer_joining(fleet.authority.bus_copy)  # As a worker does.
    else:
        restored(fleet)
    assert facts(fleet.authority) == before
    assert [refusal(fleet, web.ticket, "a"), refusal(fleet, cancelled, "b")] == ["ticket-used", "ticket-cancelled"]
    assert refusal(fleet, web.ticket, "a", key.public) is None
    assert len(fleet.authority.revoke("a").holders) == 2


@pytest.mark.parametrize(
    ("cure", "left"),
    [
        (lambda authority, ticket: authority.revoke("a"), []),
        (lambda authority, ticket: authority.revoke("a", device="default"), ["a (device phone)"]),
        (lambda authority, ticket: authority.cancel_ticket(ticket.id, revoke=True), ["a"]),
    ],
    ids=["the name", "one device", "the ticket"],
)
def test_what_is_asked_of_a_stale_registry_takes_in_the_devices_that_it_lacked(fleet, cure, left):
    fleet.enroll("a")
    ticket = fleet.authority.create_ticket(name="a", add_device=True, uses=9)
    revision = fleet.authority.ledger.head().revision
    refusal(fleet, ticket, "a", device="phone")
    roll_back(fleet.authority, revision)
    with pytest.raises(BehindError, match="is noted"):
        cure(fleet.authority, ticket)
    fleet.authority.recover()
    assert live(fleet) == left
    assert states(fleet)[ticket.id] == ("open" if left == ["a (device phone)"] else "cancelled", 1)


def test_each_device_is_handed_over_and_a_ticket_outlives_its_generation(fleet):
    ticket, key = fleet.authority.create_ticket(name="a", add_device=True, uses=9), AgeKey()
    devices = [joined(fleet, ticket, "a", key=key), fleet.enroll("a", device="lost"), fleet.enroll("a", device="pc")]
    fleet.authority.publish(), fleet.authority.revoke("a", device="lost")
    assert fleet.authority.rotate().handed_over == 2
    devices.append(joined(fleet, ticket, "a"))
    go_on(fleet), fleet.authority.retire(1), go_on(fleet)
    assert [fleet.reads(each) for each in devices] == [True, False, True, True]
    fleet.authority.retire(1, erase=True)
    devices += [joined(fleet, ticket, "a", key=key), joined(fleet, ticket, "a")]
    assert fleet.reads(devices[-2]) and fleet.reads(devices[-1]) and states(fleet)[ticket.id] == ("open", 3)
    fleet.authority.revoke("a"), go_on(fleet)
    assert not any(map(fleet.reads, devices))


@pytest.mark.parametrize("in_place", [True, False])
def test_after_a_theft_joined_devices_keep_their_place_and_the_thiefs_tickets_do_not(fleet, in_place):
    ours, leaked = (fleet.authority.create_ticket(names="*", uses=9) for _ in range(2))
    honest, _ = joined(fleet, ours, "a", "phone"), fleet.enroll("a", device="unwrapped")
    joined(fleet, leaked, "b")
    fleet.authority.publish()
    trusted, key = fleet.authority.ledger.head().revision, AgeKey()
    with closing(Thief(fleet, in_place=in_place)) as thief:
        theirs = thief.authority.create_ticket(name="a", add_device=True, uses=9)
        order = join_order(fleet, theirs, "a", key.public)
        assert deliver(fleet, order, worker=thief.authority)[0].wrapped_key
        thief.authority.cancel_ticket(leaked.id, revoke=True)  # Or the owner did, which no one can tell.
    assert fleet.authority.preview_cure(trusted=trusted).cancelled_tickets == [theirs.id]
    assert list(fleet.authority.rotate(stolen=True, trusted=trusted).stranded) == ["a (device unwrapped)"]
    go_on(fleet)
    assert fleet.reads(honest) and live(fleet) == ["a (device phone)", "a (device unwrapped)"]
    assert refusal(fleet, theirs, "a") in ("ticket-cancelled", "unknown-ticket")
    assert deliver(fleet, order)[0].refusal and refusal(fleet, theirs, "a", key.public)
    assert refusal(fleet, leaked, "c") == "ticket-cancelled" and fleet.reads(joined(fleet, ours, "c"))
    assert fleet.reads(fleet.enroll("a", device="unwrapped"))


def test_a_cure_from_a_backup_keeps_the_revocation_of_one_device(fleet):
    ticket = fleet.authority.create_ticket(name="a", add_device=True, uses=2)
    kept, lost = joined(fleet, ticket, "a"), joined(fleet, ticket, "a", "lost")
    fleet.authority.publish(), backup(fleet.authority, fleet.path / "backup")
    fleet.authority.revoke("a", device="lost")
    restored(fleet, stolen=True)
    fleet.authority.rotate(stolen=True), go_on(fleet)
    assert fleet.reads(kept) and not fleet.reads(lost)


def back_up(fleet):
    fleet.authority.publish(), backup(fleet.authority, fleet.path / "backup")
    return fleet.authority.ledger.head().revision


@pytest.mark.parametrize("between", ["a reissue", "a rotation", "a retirement", "a lost journal"])
def test_a_cure_from_a_backup_gives_no_use_back_and_no_revoked_device(fleet, between):
    ticket = fleet.authority.create_ticket(names="pump-*", uses=2)
    fleet.enroll("x"), DatedOperator(fleet, "web"), DatedOperator(fleet, "gone")
    fleet.authority.remove_operator("gone")
    trusted, order = back_up(fleet), join_order(fleet, ticket, "pump-1")
    early_pages = fleet.records(fleet.topics.journal)
    is_readable = between in ("a reissue", "a rotation")
    go_on(fleet)
    fleet.authority.rotate() if between in ("a rotation", "a retirement") else fleet.enroll("x", reissue=True)
    if between == "a retirement":
        go_on(fleet), fleet.authority.retire(1), go_on(fleet)
    deliver(fleet, order), refusal(fleet, ticket, "pump-2"), fleet.authority.revoke("pump-1"), go_on(fleet)
    if between == "a lost journal":
        delete_topic(fleet.bus_url, fleet.topics.journal)
        fleet.authority.bus_copy.append(fleet.topics.journal, [(0, page) for page in early_pages])
    restored(fleet, stolen=True)
    foreseen = fleet.authority.preview_cure(trusted=trusted).uncounted_tickets
    cure = fleet.authority.rotate(stolen=True, trusted=trusted).cure
    assert cure.doubtful_operators == (() if is_readable else ("web",))
    assert ("operator remove" in "".join(cure_warnings(cure, was_told=True))) != is_readable
    if is_readable:
        assert states(fleet)[ticket.id] == ("used", 2) and not cure.uncounted_tickets
        assert refusal(fleet, fleet.authority.create_ticket(names="*"), "pump-1") == "revoked"
    else:
        assert cure.uncounted_tickets == foreseen == (ticket.id,)
    assert deliver(fleet, order)[0].refusal and refusal(fleet, ticket, "pump-3")
    assert not [name for name in live(fleet) if name != "x"]


def test_a_join_whose_leaf_or_name_another_history_has_taken_is_counted_or_ends_its_ticket(fleet):
    counted, lost = (fleet.authority.create_ticket(names="*", uses=2) for _ in range(2))
    fleet.authority.publish()
    orders = [join_order(fleet, lost, "ours"), join_order(fleet, counted, "theirs")]
    with closing(Thief(fleet, in_place=False)) as thief:
        deliver(fleet, *orders, worker=thief.authority)
    fleet.authority.ledger.change("test", lambda draft: draft.enroll("ours", (), reissue=False))
    assert fleet.authority.rotate(stolen=True).cure.uncounted_tickets == (lost.id,)
    assert states(fleet) == {counted.id: ("open", 1), lost.id: ("cancelled", 0)}
    assert [each.refusal for each in deliver(fleet, *orders)] == ["ticket-cancelled", "revoked"]


def test_after_a_cure_an_earlier_order_revokes_and_lets_no_one_in(fleet):
    web, _ = DatedOperator(fleet), fleet.enroll("b")
    back_up(fleet)
    terms, ticket = draw(fleet.lineage, fleet.bus_url, Wanted(None, "*", (), 5, "7d", False))
    done = [web.order("make-ticket", extras=Extras(terms=terms.encode()))]
    done.append(web.order("enroll", "a", wrap_to=AgeKey().public))
    waiting = [web.order("enroll", "c", wrap_to=AgeKey().public), web.order("revoke", "b")]
    assert not any(each.refusal for each in deliver(fleet, *done, lane=None))
    fleet.authority.cancel_ticket(ticket.id), fleet.authority.revoke("a")
    restored(fleet, stolen=True), fleet.authority.rotate(stolen=True)
    assert [each.refusal for each in deliver(fleet, *done, *waiting, lane=None)] == ["stolen-generation"] * 3 + [None]
    assert states(fleet) == {ticket.id: ("cancelled", 0)} and not live(fleet)
    assert web.enroll("c") is None


def test_an_answer_that_a_thief_has_planted_brings_no_later_key(fleet):
    order = DatedOperator(fleet).order("enroll", "a", wrap_to=AgeKey().public)
    planted = Answered(0, "thief", order.id, "enroll", "a", None, slot_of(2, 0), None)
    fleet.authority.change(lambda draft: draft.apply(planted))
    fleet.authority.rotate(stolen=True), fleet.enroll("a")
    assert deliver(fleet, order, lane=None)[0].wrapped_key is None


def test_a_cure_carries_out_a_noted_revocation_on_the_tickets_that_it_trusts(fleet):
    fleet.enroll("a"), back_up(fleet)
    ticket = fleet.authority.create_ticket(name="a", add_device=True)
    fleet.enroll("b"), fleet.enroll("c")
    trusted = fleet.authority.ledger.head().revision
    restored(fleet, stolen=True)
    with pytest.raises(BehindError, match="is noted"):
        fleet.authority.revoke("a")
    fleet.authority.rotate(stolen=True, trusted=trusted)
    assert states(fleet)[ticket.id] == ("cancelled", 0)


@pytest.mark.parametrize("stolen", [False, True])
def test_a_new_bus_lists_the_open_tickets_and_after_a_theft_cancels_them(fleet, stolen):
    ticket, used = fleet.authority.create_ticket(names="*", uses=5), fleet.authority.create_ticket(name="a")
    refusal(fleet, used, "a"), back_up(fleet)
    for topic in fleet.topics.every:
        delete_topic(fleet.bus_url, topic)
    done = restored(fleet, new_bus=True, stolen=stolen)
    assert (done.open_tickets, done.cancelled_tickets) == (((), (ticket.id,)) if stolen else ((ticket.id,), ()))
    if stolen:
        fleet.authority.rotate(stolen=True), offer_joining(fleet.authority.bus_copy)
        assert refusal(fleet, ticket, "b") == "ticket-cancelled"


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("action", ["revoke", "enroll"])
def test_a_false_answer_holds_off_no_revocation(fleet, action, in_place):
    web, _ = DatedOperator(fleet), fleet.enroll("a")
    fleet.authority.publish()
    trusted, order = fleet.authority.ledger.head().revision, web.order("revoke", "a")
    with closing(Thief(fleet, in_place=in_place)) as thief:
        thief.authority.change(lambda draft: draft.apply(Answered(0, "thief", order.id, action, "a", None, None, None)))
    fleet.authority.rotate(stolen=True, trusted=trusted)
    assert deliver(fleet, order, lane=None)[0].refusal is None and not live(fleet)


def test_a_thiefs_reissue_does_not_put_off_a_revocation_that_only_an_event_shows(fleet):
    fleet.enroll("x")
    trusted, early_pages = back_up(fleet), fleet.records(fleet.topics.journal)
    with closing(Thief(fleet, in_place=False)) as thief:
        (revoked,) = fleet.authority.revoke("x").holders
        go_on(fleet), go_on(fleet), delete_topic(fleet.bus_url, fleet.topics.journal)
        fleet.authority.bus_copy.append(fleet.topics.journal, [(0, page) for page in early_pages])
        thief.clock.now, thief.authority.bus_copy.check_tails = fleet.clock.now, lambda *_, **__: None
        thief.authority.ledger.change("thief", lambda draft: (draft.seal(None), draft.enroll("x", (), reissue=True)))
        thief.authority.bus_copy.sync()
    restored(fleet, stolen=True), fleet.authority.rotate(stolen=True, trusted=trusted)
    keys = fleet.authority.ledger.all_keys()
    assert [key.revoked_from for key in keys if key.slots == revoked.slots] == [revoked.revoked_from]


@pytest.mark.parametrize("in_place", [False, True])
def test_the_groups_that_are_kept_after_a_cure_are_not_the_thiefs(fleet, in_place):
    fleet.enroll("a", groups=["pumps"])
    trusted = back_up(fleet)
    with closing(Thief(fleet, in_place=in_place)) as thief:
        for name in "aab":
            thief.authority.change(lambda draft, name=name: draft.enroll(name, ("admins",), reissue=True))
    fleet.authority.rotate(stolen=True, trusted=trusted)
    for name in "ab":
        fleet.enroll(name, reissue=True, keep_groups=True)
    assert {each.name: each.groups for each in fleet.authority.holders()} == {"a": ("pumps",), "b": ()}


def test_an_order_from_before_a_cure_is_refused_in_a_way_that_is_believed_with_or_without_the_link(fleet):
    order, before = DatedOperator(fleet).order("enroll", "a", wrap_to=AgeKey().public), fleet.lineage
    fleet.authority.rotate(stolen=True), deliver(fleet, order, lane=None)
    for lineage in (before, fleet.lineage):
        believed = filter(None, map(believing(lineage), fleet.records(fleet.topics.receipts)))
        assert [each.refusal for each in believed] == ["stolen-generation"]


def test_a_remote_enrolment_that_a_cure_has_interrupted_is_sent_anew(make_fleet):
    fleet, key, wrap_to = make_fleet(clock=time.time), SigningKey.generate(), AgeKey().public
    fleet.authority.add_operator("ops", key.public), fleet.authority.publish()
    with Operator(fleet.params, fleet.bus_url, key, timeout=0.05) as operator, pytest.raises(UnavailableError):
        operator.enroll("a", fleet.path / "a.key", wrap_to=wrap_to)
    fleet.authority.rotate(stolen=True)
    with worker_for(fleet), Operator(fleet.params, fleet.bus_url, key) as operator:
        assert operator.enroll("a", fleet.path / "a.key", wrap_to=wrap_to).wrapped_key
