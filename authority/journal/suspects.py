"""Finds what the journal has gained since the last revision that the operator trusts, here and on the bus."""

from contextlib import suppress
from dataclasses import dataclass

from keytide.authority import cure_rules
from keytide.authority.journal.bus_copy import AWAITING_THE_CURE, BusCopy, Copied
from keytide.authority.journal.history import Fit, History
from keytide.authority.journal.pages import entries_of, genuine_page, is_strangers_page
from keytide.authority.journal.recovery import Replayed, with_rotations
from keytide.authority.registry.contract import Head
from keytide.reporting.errors import InputError, RefusedError
from keytide.schemas.journal import Entry, decode_entry
from keytide.schemas.periods import Moment, format_time, to_seconds

Trusted = int | Moment
"""A revision, or a time before the theft."""


@dataclass(frozen=True)
class Gain:
    """An entry that a thief may have made."""

    revision: int
    entry: Entry
    only_on_the_bus: bool


@dataclass(frozen=True)
class Suspects:
    head: Head
    """The registry's, when this was read."""
    trusted: list[Entry]
    later: list[Entry]
    """The registry's entries that follow on the trusted ones."""
    elsewhere: list[Gain]
    """The entries of any other history, on the bus or in the registry."""
    unreadable_pages: int
    """Of generations whose master key is not here."""

    @property
    def gains(self) -> list[Gain]:
        later = enumerate(self.later, len(self.trusted) + 1)
        return [*(Gain(revision, entry, only_on_the_bus=False) for revision, entry in later), *self.elsewhere]


class _BusJournal:
    """All that the bus holds beyond the registry, whichever history it belongs to."""

    def __init__(self, bus_copy: BusCopy, journal: list[Entry]) -> None:
        self.history = History(bus_copy.ledger)
        self.gains: dict[tuple[int, bytes], Gain] = {}
        self.unreadable_pages = 0
        self._masters, self._journal, self._known = bus_copy.masters, journal, bus_copy.ledger.generations()
        mark = bus_copy.ledger.read_mark(Copied)
        self._checked_through = mark.revision if mark and mark != AWAITING_THE_CURE else 0
        topic = bus_copy.topics.journal
        for record in bus_copy.bus.scan(topic, 0, bus_copy.bounds(topic)):
            with suppress(InputError):  # A thief can sign any nonsense, and must not stop the cure with it.
                self._take(record.value)

    def _take(self, value: bytes) -> None:
        found = genuine_page(value, self._known)
        if found is None:
            self.unreadable_pages += is_strangers_page(value, self._known)
            return
        page, entries = found[0], entries_of(*found, self._masters)
        if entries is None:
            self.unreadable_pages += 1
            return
        for revision, data in enumerate(entries, page.first):
            is_ours = 0 < revision <= len(self._journal) and self._journal[revision - 1].encode() == data
            if revision > self._checked_through and not is_ours:
                self.gains[revision, data] = Gain(revision, decode_entry(data), only_on_the_bus=True)
        if self.history.add(page, entries) is Fit.CONTINUES:
            # Only their keys are learnt. A thief's link or retirement must not hide the pages that follow it.
            self._known = with_rotations(self._known, page.first, entries, keys_only=True)


def _by_default(bus_copy: BusCopy, journal: list[Entry]) -> int:
    """All that the registry holds, up to the first sign of a thief."""
    ledger, masters = bus_copy.ledger, bus_copy.masters
    current = ledger.parameters.schedule.period_at(ledger.clock())
    suspect = cure_rules.first_suspect(journal, ledger.generations(), masters.has, current, bus_copy.max_jump)
    trusted = len(journal) if suspect is None else suspect - 1
    replayed = ledger.read_mark(Replayed)
    return min(trusted, replayed.after) if replayed and replayed.is_recent(ledger.clock()) else trusted


def _by_time(journal: list[Entry], seconds: float, now: float) -> int:
    """A thief can date an entry back, so the first that is dated later ends the trusted part."""
    if seconds > now:
        raise InputError(f"--trusted {format_time(seconds)} is in the future; give a time before the theft")
    return next((index for index, entry in enumerate(journal) if entry.time_ms > seconds * 1000), len(journal))


def find_suspects(bus_copy: BusCopy, trusted: Trusted | None) -> Suspects:
    """It changes nothing, and goes on whatever the bus holds."""
    ledger = bus_copy.ledger
    if ledger.registry.head() is None:
        raise RefusedError("the registry is empty; make a new directory with `keytide restore --stolen` first")
    head = ledger.head()
    journal = ledger.journal(head)
    bus = _BusJournal(bus_copy, journal)
    gains = list(bus.gains.values())
    if trusted is None:
        revision = _by_default(bus_copy, journal)
    elif isinstance(trusted, int):
        revision = trusted
    else:
        revision = _by_time(journal, to_seconds(trusted, ledger.clock()), ledger.clock())
    if 0 <= revision <= len(journal):
        return Suspects(head, journal[:revision], journal[revision:], gains, bus.unreadable_pages)

    shared, last = bus.history.shared, max(bus.history.last_revision, len(journal))
    if not 0 <= revision <= last:
        raise InputError(f"there is no revision {revision}; the journal ends with {last}")
    taken = [decode_entry(data) for data in bus.history.entries[: revision - shared]]
    is_taken = {(number, entry.encode()) for number, entry in enumerate(taken, shared + 1)}
    elsewhere = [Gain(*each, only_on_the_bus=False) for each in enumerate(journal[shared:], shared + 1)]
    elsewhere += [gain for key, gain in bus.gains.items() if key not in is_taken]
    return Suspects(head, [*journal[:shared], *taken], [], elsewhere, bus.unreadable_pages)
