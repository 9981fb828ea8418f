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
from tests.harness.tickets import joined, live, refusal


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


def back_up_within_a_rotation(fleet):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Handing, "run", lambda *_: 1 / 0)
        fleet.authority.rotate(stolen=True)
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


@pytest.mark.parametrize(("joins_first", "left"), [(False, "ac"), (True, "")])
def test_with_the_journal_lost_it_goes_by_the_order_and_says_so(fleet, ticket, devices, joins_first, left):
    trusted, pages = back_up_within_a_rotation(fleet), fleet.records(fleet.topics.journal)
    if joins_first:  # No event shows this key, so the order misleads.
        assert refusal(fleet, ticket, "early") is None
    finish(fleet, devices)
    fleet.authority.revoke("b"), go_on(fleet), delete_topic(fleet.bus_url, fleet.topics.journal)
    fleet.authority.bus_copy.append(fleet.topics.journal, [(0, page) for page in pages])
    report = cure(fleet, trusted)
    assert report.doubtful_handovers == ("a", "c") and "--reissue" in " ".join(cure_warnings(report, was_told=True))
    assert readers(fleet, devices) == left
    for name in set("ac") - set(left):
        assert devices[name].status().rotation_fault
    mended = {name: fleet.enroll(name, reissue=True, home=f"mended-{name}") for name in "ac"}
    go_on(fleet)
    assert readers(fleet, mended) == "ac"
