"""Finds what the journal has gained since the last revision that the operator trusts, here and on the bus."""

from contextlib import suppress

from keytide.authority.journal.bus_copy import AWAITING_THE_CURE, BusCopy, Copied
from keytide.authority.journal.history import Fit, History
from keytide.authority.journal.pages import entries_of, genuine_page, is_strangers_page
from keytide.authority.journal.replaying import Replayed, with_rotations
from keytide.authority.registry.contract import Head
from keytide.authority.registry.generations import Generations
from keytide.authority.rotation import cure_rules
from keytide.reporting.errors import InputError, RefusedError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.commands import RevocationEvent
from keytide.schemas.authority.journal import Entry, decode_entry
from keytide.schemas.periods import Moment, format_time, to_seconds
from keytide.schemas.rotation.lineage import genuine_in
from keytide.schemas.slots import slot_of

Trusted = int | Moment
"""A revision, or a time before the theft."""


@frozen
class Gain:
    """An entry that a thief may have made."""

    revision: int
    entry: Entry
    only_on_the_bus: bool


@frozen
class Suspects:
    head: Head
    """The registry's, when this was read."""
    trusted: list[Entry]
    later: list[Entry]
    """The registry's entries that follow on the trusted ones."""
    elsewhere: list[Gain]
    """The entries of any other history, on the bus or in the registry."""
    sequel: list[Entry]
    """Those of them with which the bus's own history goes on, in order. A page that lost a race has no part in it."""
    unreadable_pages: int
    """Of generations whose master key is not here."""
    in_registry: int
    """How many of the trusted entries the registry holds. The others were taken from the bus."""
    reason: str | None = None
    """Why the trust ends before the registry does, where the operator did not say."""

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


def _dated_by(journal: list[Entry], seconds: float) -> int:
    """A thief can date an entry back, so the first that is dated later ends the trusted part."""
    return next((index for index, entry in enumerate(journal) if entry.time_ms > seconds * 1000), len(journal))


def _by_default(bus_copy: BusCopy, journal: list[Entry]) -> tuple[int, str | None]:
    """All that the registry holds, up to the first sign of a thief. With that sign."""
    ledger, now = bus_copy.ledger, bus_copy.ledger.clock()
    current, ends = ledger.parameters.schedule.period_at(now), dict[int, str]()
    if suspect := cure_rules.first_suspect(
        journal, ledger.generations(), bus_copy.masters.has, current, bus_copy.max_jump
    ):
        ends[suspect - 1] = "the next entry is a seal far ahead, or a rotation whose key is not here"
    if (replayed := ledger.read_mark(Replayed)) and replayed.is_recent(now):
        end = max(replayed.after, _dated_by(journal, now - limits.UNNOTICED_THEFT))
        ends[end] = "`keytide recover` took what follows from the bus, where the thief may have written it"
    revision = min([len(journal), *ends])
    return revision, ends[revision] if revision < len(journal) else None


def _history_of(bus: _BusJournal, journal: list[Entry]) -> list[Entry]:
    """The journal as the bus has it, as far as that can be read."""
    entries = journal[: bus.history.shared]
    with suppress(InputError):
        for data in bus.history.entries:
            entries.append(decode_entry(data))
    return entries


def _chosen(trusted: Trusted, journal: list[Entry], on_the_bus: list[Entry], now: float) -> int:
    if isinstance(trusted, int):
        if not 0 <= trusted <= (last := max(len(journal), len(on_the_bus))):
            raise InputError(f"there is no revision {trusted}; the journal that can be read here ends with {last}")
        return trusted
    if (seconds := to_seconds(trusted, now)) > now:
        raise InputError(f"--trusted {format_time(seconds)} is in the future; give a time before the theft")
    revision = _dated_by(journal, seconds)
    return revision if revision < len(journal) else max(revision, _dated_by(on_the_bus, seconds))


def revoked_by_events(bus_copy: BusCopy) -> dict[int, int]:
    """By slot, the earliest period in the events of the generations that the registry or the links know."""
    lineage = bus_copy.ledger.generations().lineage.extended(bus_copy.links_on_the_bus())
    topic, periods = bus_copy.topics.events, dict[int, int]()
    for record in bus_copy.bus.scan(topic, 0, bus_copy.bounds(topic)):
        event = genuine_in(lineage, RevocationEvent, record.value)
        signer = lineage.with_fingerprint(event.fingerprint) if event else None
        if event and signer and not signer.stolen:
            slot = slot_of(event.generation, event.leaf)
            periods[slot] = min(event.effective_period, periods.get(slot, event.effective_period))
    return periods


def find_suspects(bus_copy: BusCopy, trusted: Trusted | None) -> Suspects:
    """It changes nothing, and goes on whatever the bus holds."""
    ledger = bus_copy.ledger
    if ledger.registry.head() is None:
        raise RefusedError("the registry is empty; make a new directory with `keytide restore --stolen` first")
    head = ledger.head()
    journal = ledger.journal(head)
    bus = _BusJournal(bus_copy, journal)
    on_the_bus = _history_of(bus, journal)
    if trusted is None:
        revision, reason = _by_default(bus_copy, journal)
    else:
        revision, reason = _chosen(trusted, journal, on_the_bus, ledger.clock()), None
    shared = bus.history.shared
    if revision <= len(journal):
        own, gains = (journal[:revision], journal[revision:]), list(bus.gains.values())
        return Suspects(head, *own, gains, on_the_bus[shared:], bus.unreadable_pages, revision, reason)

    taken = {(number, entry.encode()) for number, entry in enumerate(on_the_bus[shared:revision], shared + 1)}
    elsewhere = [Gain(*each, only_on_the_bus=False) for each in enumerate(journal[shared:], shared + 1)]
    elsewhere += [gain for key, gain in bus.gains.items() if key not in taken]
    return Suspects(head, on_the_bus[:revision], [], elsewhere, on_the_bus[revision:], bus.unreadable_pages, shared)


def check_journal_is_there(bus_copy: BusCopy, known: Generations, revision: int) -> None:
    """For a backup, which cannot know who was revoked after its `revision`."""
    topic, reached = bus_copy.topics.journal, revision
    found = (
        genuine_page(record.value, known, stolen_too=True)
        for record in bus_copy.bus.scan(topic, 0, bus_copy.bounds(topic))
    )
    spans = sorted((page.first, page.last) for page, _ in filter(None, found))
    for first, last in spans:
        reached = max(reached, last) if first <= reached + 1 else reached
    if not spans or not revision <= max(last for _, last in spans) <= reached:
        raise RefusedError(
            "the bus does not hold the journal from this backup on, so nothing shows who was revoked since; give the "
            "right --bus or, if the journal is lost, add --new-bus and revoke those names again before the cure"
        )
