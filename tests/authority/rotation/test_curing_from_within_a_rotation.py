"""A cure from a backup that was taken before a rotation's handovers, which the authority then went on to make."""

from contextlib import closing

import pytest

from keytide.authority.journal.pages import make_pages
from keytide.authority.rotation import rules
from keytide.authority.rotation.handing import Handing
from keytide.cli.authority.cure_report import cure_warnings
from tests.authority.tickets.test_through_losses_and_rotations import back_up, go_on, restored
from tests.harness.admin import delete_topic
from tests.harness.thief import Thief
from tests.harness.tickets import joined, live, refusal, states


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(ago=9)


@pytest.fixture
def ticket(fleet):
    return fleet.authority.create_ticket(names="*", uses=9)


@pytest.fixture
def devices(fleet, ticket):
    devices = {name: joined(fleet, ticket, name) for name in "abc"}
    fleet.authority.publish()
    return devices


def back_up_within_a_rotation(fleet, **options):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Handing, "run", lambda *_: 1 / 0)
        fleet.authority.rotate(stolen=True, **options)
    return back_up(fleet)


def readers(fleet, devices):
    return "".join(name for name, device in devices.items() if fleet.reads(device))


def finish(fleet, devices):
    fleet.authority.rotate(stolen=True), go_on(fleet)
    assert readers(fleet, devices) == "abc"


def cure(fleet, trusted):
    restored(fleet, stolen=True)
    done = fleet.authority.rotate(stolen=True, trusted=trusted)
    go_on(fleet)
    return done.cure


@pytest.mark.parametrize("joins_first", [False, True])
@pytest.mark.parametrize(("since", "left"), [("a join", "abc"), ("a reissue", "ac"), ("a revocation", "ac")])
def test_a_later_change_shifts_no_handover(fleet, ticket, devices, joins_first, since, left):
    trusted = back_up_within_a_rotation(fleet)
    if joins_first:
        assert refusal(fleet, ticket, "early") is None
    finish(fleet, devices)
    if since == "a join":
        assert refusal(fleet, ticket, "late") is None
    elif since == "a reissue":
        fleet.enroll("b", reissue=True)
    else:
        fleet.authority.revoke("b"), go_on(fleet)
    assert not cure(fleet, trusted).doubtful_handovers
    assert readers(fleet, devices) == left and not {"early", "late"} & set(live(fleet))


@pytest.mark.parametrize("capacity", [4, 16])
def test_no_ticket_brings_back_a_name_that_joined_after_the_rotation(make_fleet, capacity):
    fleet = make_fleet(ago=9, capacity=capacity)
    first, second = (fleet.authority.create_ticket(names="*", uses=9) for _ in range(2))
    for name in "abcd":
        assert refusal(fleet, first, name) is None
    trusted = back_up_within_a_rotation(fleet, capacity=16)
    fleet.authority.rotate(stolen=True), go_on(fleet)
    assert refusal(fleet, first, "late") is None
    fleet.authority.revoke("late"), go_on(fleet)
    assert not cure(fleet, trusted).uncounted_tickets
    assert sorted(holder.name for holder in fleet.authority.holders()) == [*"abcd", "late"]
    assert refusal(fleet, second, "late") == "revoked" and states(fleet)[first.id] == ("open", 5)


def test_a_name_that_finds_no_leaf_for_its_record_cancels_the_tickets_for_it(make_fleet):
    fleet = make_fleet(ago=9, capacity=4)
    first, second, other = (fleet.authority.create_ticket(names=names, uses=9) for names in ("*", "l*", "x*"))
    for name in "abcd":
        assert refusal(fleet, first, name) is None
    trusted = back_up(fleet)
    fleet.authority.rotate(capacity=16), go_on(fleet)
    assert refusal(fleet, first, "late") is None
    fleet.authority.revoke("late"), go_on(fleet)
    assert set(cure(fleet, trusted).uncounted_tickets) == {first.id, second.id}
    assert states(fleet)[second.id] == ("cancelled", 0) and states(fleet)[other.id] == ("open", 0)


def test_the_uses_of_a_ticket_from_after_the_backup_are_counted(fleet, devices):
    trusted = back_up_within_a_rotation(fleet)
    finish(fleet, devices)
    ticket = fleet.authority.create_ticket(names="n*", uses=3)
    assert refusal(fleet, ticket, "new") is None
    go_on(fleet), cure(fleet, trusted)
    assert states(fleet)[ticket.id] == ("cancelled", 1)


def test_the_trust_may_end_before_the_backup(fleet, ticket, devices):
    trusted = fleet.authority.ledger.head().revision
    joined(fleet, ticket, "late"), back_up_within_a_rotation(fleet), finish(fleet, devices)
    fleet.authority.revoke("late"), go_on(fleet)
    cure(fleet, trusted)
    assert readers(fleet, devices) == "abc"


def test_a_thiefs_page_that_lost_the_race_deals_no_leaf(fleet, devices):
    trusted = back_up_within_a_rotation(fleet)
    with closing(Thief(fleet)) as thief:
        fleet.next_period(), fleet.next_period(), fleet.next_period()  # These seals win the next revisions.
        ledger = thief.authority.ledger
        ledger.change("thief", lambda draft: [rules.hand_over(draft, name) for name in "bac"])
        pages = make_pages(ledger, thief.authority.masters, trusted, ledger.head().revision)
        fleet.bus.append(fleet.topics.journal, [(0, page.encode()) for page in pages])
    finish(fleet, devices)
    fleet.authority.revoke("b"), go_on(fleet)
    cure(fleet, trusted)
    assert readers(fleet, devices) == "ac"


def cut_the_journal(fleet, pages):
    delete_topic(fleet.bus_url, fleet.topics.journal)
    fleet.authority.bus_copy.append(fleet.topics.journal, [(0, page) for page in pages])


@pytest.mark.parametrize(("joins_first", "left"), [(False, "ac"), (True, "")])
def test_with_the_journal_lost_it_goes_by_the_order_and_says_so(fleet, ticket, devices, joins_first, left):
    trusted, pages = back_up_within_a_rotation(fleet), fleet.records(fleet.topics.journal)
    if joins_first:  # No event shows this key, so the order misleads.
        assert refusal(fleet, ticket, "early") is None
    finish(fleet, devices)
    fleet.authority.revoke("b"), go_on(fleet), cut_the_journal(fleet, pages)
    report = cure(fleet, trusted)
    assert report.doubtful_handovers == ("a", "c") and "--reissue" in " ".join(cure_warnings(report, was_told=True))
    assert readers(fleet, devices) == left
    for name in set("ac") - set(left):
        assert devices[name].status().rotation_fault
    mended = {name: fleet.enroll(name, reissue=True, home=f"mended-{name}") for name in "ac"}
    go_on(fleet)
    assert readers(fleet, mended) == "ac"


@pytest.mark.parametrize(("before", "after"), [("a", ""), ("", "b"), ("c", "a")])
def test_with_the_journal_lost_an_expiry_shifts_no_handover(fleet, devices, before, after):
    in_a_month = fleet.clock() + 30 * 86400
    for name in before:
        fleet.authority.revoke(name, at=in_a_month)
    trusted, pages = back_up_within_a_rotation(fleet), fleet.records(fleet.topics.journal)
    finish(fleet, devices)
    for name in after:
        fleet.authority.revoke(name, at=in_a_month)
    go_on(fleet), cut_the_journal(fleet, pages)
    assert cure(fleet, trusted).doubtful_handovers == ("a", "b", "c")
    assert readers(fleet, devices) == "abc"
    assert {holder.name for holder in fleet.authority.holders() if holder.revoked_from} == {*before, *after}


def test_on_a_new_bus_it_says_that_it_goes_by_the_order(fleet, devices):
    back_up_within_a_rotation(fleet), finish(fleet, devices)
    for topic in fleet.topics.every:
        delete_topic(fleet.bus_url, topic)
    restored(fleet, stolen=True, new_bus=True)
    assert fleet.authority.rotate(stolen=True).cure.doubtful_handovers == ("a", "b", "c")
