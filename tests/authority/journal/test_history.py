"""Which pages of the bus make the one true history, and how a stale or damaged registry is given away."""

from functools import reduce
from types import SimpleNamespace

import pytest

from keytide.authority import Authority
from keytide.authority.journal.history import Fit, History
from keytide.schemas.authority.journal import JournalPage, Revoked, chain
from keytide.schemas.errors import BehindError, RefusedError
from tests.harness.admin import delete_topic, roll_back

START = bytes(32)


def add(history, before, entries):
    """Each entry is a letter."""
    everything = [letter.encode() for letter in before + entries]
    page = JournalPage(START, len(before) + 1, len(everything), reduce(chain, everything, START), b"")
    return history.add(page, tuple(everything[len(before) :]))


def history_of_a_registry_with(letters):
    entries = [letter.encode() for letter in letters]
    digests = {revision: reduce(chain, entries[:revision], START) for revision in range(len(entries) + 1)}
    return History(SimpleNamespace(digest=digests.get))


def test_the_first_page_wins_and_what_follows_the_loser_is_no_gap():
    history = history_of_a_registry_with("ax")
    fits = [add(history, *page) for page in (("", "a"), ("a", "b"), ("a", "x"), ("ax", "yz"), ("a", "bc"))]
    assert fits == [Fit.CONTINUES, Fit.CONTINUES, Fit.LOST_A_RACE, Fit.LOST_A_RACE, Fit.CONTINUES]
    assert (history.shared, history.entries, history.has_gap) == (1, [b"b", b"c"], False)


def test_a_gap_stands_until_the_missing_page_and_its_follower_have_come():
    history = history_of_a_registry_with("a")
    assert add(history, "ab", "c") is Fit.FOLLOWS_A_GAP
    add(history, "a", "b")
    assert history.has_gap
    add(history, "ab", "c")
    assert (history.has_gap, history.entries) == (False, [b"b", b"c"])


def test_an_event_gives_a_stale_registry_away_when_the_journal_is_lost(fleet):
    fleet.enroll("a")
    revision = fleet.authority.ledger.head().revision
    fleet.authority.revoke("a")
    roll_back(fleet.authority, revision)
    delete_topic(fleet.bus_url, fleet.topics.journal)
    with (
        Authority.open(fleet.authority.directory) as stale,
        pytest.raises(BehindError, match="a revocation that is on"),
    ):
        stale.publish()
    assert fleet.chunks() == []


def test_an_entry_for_a_name_that_was_never_enrolled_is_damage(fleet):
    with pytest.raises(RefusedError, match="damaged"):
        fleet.authority.ledger.draft("test").apply(Revoked(0, "test", "nobody", 0, 1))
