"""Brings a stale or emptied registry up to date from the journal on the bus.

The bus's history wins, since only that one can have reached devices. What the registry holds
beyond it was never acknowledged, and is dropped; but its revocations are made again.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from keytide.authority.journal.bus_copy import BusCopy, Copied
from keytide.authority.journal.history import Fit, History
from keytide.authority.journal.ledger import Ledger
from keytide.authority.journal.pages import entries_of, genuine_page
from keytide.authority.recovery.new_bus import check_nothing_later, settle_rotation
from keytide.authority.registry.contract import LOG, Head, Writes
from keytide.authority.registry.generations import Generations
from keytide.authority.rules import NOTED, Draft, first_head
from keytide.bus.cursor import Cursor
from keytide.reporting.errors import BehindError, RefusedError
from keytide.schemas import limits
from keytide.schemas.authority.journal import (
    Answered,
    Enrolled,
    Linked,
    OperatorAdded,
    Retired,
    Revoked,
    Rotated,
    decode_entry,
)
from keytide.schemas.codec.records import Record, kind_of
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage, links_among

_BATCH = 5000
_LOST = (
    "the bus shows changes whose journal entries it no longer holds, so the registry cannot be made safe; "
    "restore a newer backup, or start a new authority. If a thief wrote them, run `keytide rotate --stolen`"
)


@dataclass(frozen=True)
class Recovery:
    replayed: int
    """Entries taken from the bus."""
    revoked_again: dict[str, int]
    """Names that were revoked on the stale registry, and the period from which that now holds."""
    sealed_through: int | None = None
    """On a new bus, the last of the periods that count as published."""
    generation: int = 1
    """The newest that the registry now knows."""


@dataclass(frozen=True)
class UncheckedJump(Record):
    """A recovery sealed the periods from `due` on by its clock alone. Publishing them may need the operator's word."""

    KIND = "jump"

    due: int | None


@dataclass(frozen=True)
class Replayed(Record):
    """A recovery took keys, operators or rotations from the bus. If a theft comes to light, they may be the thief's."""

    KIND = "replayed"

    after: int
    time_ms: int

    def is_recent(self, now: float) -> bool:
        return now - self.time_ms / 1000 < limits.UNNOTICED_THEFT


def _commit(ledger: Ledger, expected: bytes | None, writes: Writes) -> None:
    if not ledger.registry.commit(expected, writes):
        raise RefusedError("the registry changed meanwhile; run the command again")


def replay(ledger: Ledger, entries: Iterable[bytes]) -> None:
    entries = iter(entries)
    while batch := list(islice(entries, _BATCH)):
        draft = ledger.draft("recovery")
        before = draft.head.encode()
        for entry in batch:
            draft.apply(decode_entry(entry))
        _commit(ledger, before, draft.writes)


def _revocations_to_redo(ledger: Ledger, revisions: range) -> Iterator[tuple[str, int | None]]:
    """The names that these entries revoked or asked to, each with its period."""
    for row in ledger.registry.get(LOG, [revision.to_bytes(8) for revision in revisions]):
        if row is None:
            continue  # A damaged registry may lack some.
        entry = decode_entry(row[32:])
        if isinstance(entry, Revoked):
            yield entry.name, entry.period
        if isinstance(entry, Answered) and entry.action == NOTED:
            yield entry.name, entry.period


def _rebuild(ledger: Ledger, history: History, local: Head) -> dict[str, int]:
    """Replaces the whole registry, and returns the names that were revoked again, with their periods.

    It is one commit, so that no worker can seal between the replay and those revocations.
    """
    draft = Draft.from_nothing(ledger.parameters, ledger.clock(), "recovery")
    if replayed := ledger.read_mark(Replayed):
        draft.note(replayed)
    for _, _, entry in ledger.entries(0, history.shared):
        draft.apply(decode_entry(entry))
    for entry in history.entries:
        draft.apply(decode_entry(entry))
    # What only this registry holds is dropped. But someone wanted those names shut out, whichever key they have now.
    revoked_again = {}
    for name, period in _revocations_to_redo(ledger, range(history.shared + 1, local.revision + 1)):
        if draft.holder(name):
            revoked_again[name] = draft.revoke(name, period).revoked_from or 0
    _commit(ledger, local.encode(), draft.writes)
    return revoked_again


@dataclass(frozen=True)
class Reading:
    """What the bus's journal says."""

    history: History
    cursor: Cursor
    known: Generations
    has_pages: bool


def _read_journal(bus_copy: BusCopy, known: Generations, *, stolen_too: bool) -> Reading:
    history, cursor, topic = History(bus_copy.ledger), Cursor(), bus_copy.topics.journal
    has_pages = False
    for record in bus_copy.bus.scan(topic, 0, bus_copy.bounds(topic)):
        cursor = cursor.after(record)
        if found := genuine_page(record.value, known, stolen_too=stolen_too):
            (page, signer), entries = found, entries_of(*found, bus_copy.masters)
            if entries is None:
                raise _older_than(signer)
            has_pages = True
            if history.add(page, entries) is Fit.CONTINUES:
                known = with_rotations(known, page.first, entries)
    return Reading(history, cursor, known, has_pages)


def _cures(bus_copy: BusCopy, known: Generations, lineage: Lineage | None) -> Generations:
    """The generations as the last cure left them, if the registry or the backup is from before it.

    A link is this authority's own if `master.key` holds the key that it leads to.
    """
    offered = [*(lineage.records if lineage else ()), *bus_copy.links_on_the_bus()]
    own = [link.encode() for link in links_among(offered) if bus_copy.masters.reader(link.parameters)]
    links = Lineage(known.base).extended(own).links
    last_cure = max((number for number, link in enumerate(links, 1) if link.stolen), default=0)
    if not last_cure or links[last_cure - 1] in known.lineage.links:
        return known
    cured = Generations(known.base)
    for link in links[:last_cure]:
        cured = cured.after(Rotated(0, "", link.encoded_parameters, 0), 0)
        cured = cured.after(Linked(0, "", link.encode()), limits.LAST_SECOND)
    return cured


def check_bus(bus_copy: BusCopy, known: Generations, *, new_bus: bool, lineage: Lineage | None = None) -> Reading:
    """Reads the journal, and changes nothing. `new_bus` is the operator's word that a bus without one hides nothing.

    `known` are the generations of the registry, or of a backup that is not in it yet. `lineage` is the directory's,
    for an emptied registry whose journal has been written again by a later key.
    """
    known = _cures(bus_copy, known, lineage)
    for link in lineage.links[len(known.parameters) - 1 :] if lineage else ():
        known = known.after(Rotated(0, "", link.encoded_parameters, 0), 0)
    reading = _read_journal(bus_copy, known, stolen_too=False)
    if known.sound != known.parameters and (reading.history.has_gap or not reading.has_pages):
        # Release 2 did not write the journal again after a theft.
        reading = _read_journal(bus_copy, known, stolen_too=True)
    later = [link.parameters for link in bus_copy.later_links(reading.known)]
    for parameters in (*reading.known.parameters, *later):
        if bus_copy.masters.reader(parameters) is None:
            raise _older_than(parameters)
    if not reading.has_pages and not new_bus:
        raise RefusedError(
            "the bus holds no journal of this authority, so nothing shows whether the registry is up to date; use the "
            "bus that the authority last used or, if there was no enrolment, revocation or rotation since, pass "
            "--new-bus"
        )
    return reading


def with_rotations(
    known: Generations, first_revision: int, entries: Iterable[bytes], *, keys_only: bool = False
) -> Generations:
    kinds = (Rotated.KIND,) if keys_only else (Rotated.KIND, Linked.KIND, Retired.KIND)
    for revision, data in enumerate(entries, first_revision):
        if kind_of(data) in kinds:
            known = known.after(decode_entry(data), revision)
    return known


def _older_than(parameters: Parameters) -> BehindError:
    return BehindError(
        f"this master key is behind: it is from before the rotation to generation {parameters.generation}, which is on "
        "the bus; restore a newer backup, or copy master.key from where `keytide rotate` was run. If a thief made "
        "that rotation, run `keytide rotate --stolen`, or `keytide restore --stolen` if the directory is lost"
    )


def _seal_up_to_now(ledger: Ledger) -> int:
    """Updates may have gone out on the old bus. A revocation that is dated to one of them would not be true."""
    ledger.check_clock()
    earlier = ledger.read_mark(UncheckedJump)
    if not earlier or earlier.due is None:
        ledger.write_mark(UncheckedJump(ledger.head().unsealed))
    _, head = ledger.change("recovery", lambda draft: draft.seal(None))
    return head.unsealed - 1


def _note_replay(ledger: Ledger, history: History) -> None:
    """Only where a registry that was in use fell behind. One that was lost or restored says nothing of a thief."""
    if ledger.read_mark(Copied) and any(
        kind_of(data) in (Enrolled.KIND, OperatorAdded.KIND, Rotated.KIND) for data in history.entries
    ):
        earlier, now = ledger.read_mark(Replayed), ledger.clock()
        after = min(history.shared, earlier.after) if earlier and earlier.is_recent(now) else history.shared
        ledger.write_mark(Replayed(after, int(now * 1000)))


def recover(
    bus_copy: BusCopy, *, new_bus: bool, lineage: Lineage | None = None, drop_rotation: bool = False
) -> Recovery:
    """`lineage` is the directory's. `drop_rotation` gives up one that a registry on a new bus had not finished."""
    ledger = bus_copy.ledger
    was_empty = ledger.registry.head() is None
    if bus_copy.awaits_the_cure():
        bus_copy.sync()  # It refuses, and says why.
    reading = check_bus(bus_copy, ledger.generations(), new_bus=new_bus, lineage=lineage)
    history, cursor = reading.history, reading.cursor
    if history.has_gap:
        raise RefusedError(_LOST)
    if was_empty and not reading.has_pages:
        raise RefusedError(
            "the registry is empty and the bus holds no journal, so nothing shows who was enrolled or revoked; "
            "make a new directory from a backup, with `keytide restore --new-bus`"
        )
    if was_empty:
        _commit(ledger, None, Writes(first_head(ledger.parameters)))
    if not reading.has_pages:
        check_nothing_later(ledger.generations(), lineage.records if lineage else (), "params.pub")
        settle_rotation(ledger, bus_copy.masters, may_drop=drop_rotation)
    _note_replay(ledger, history)

    local, revoked_again = ledger.head(), {}
    has_lost_revocations = ledger.registry.snapshot(0).revocations != local.revocations
    has_gone_its_own_way = bool(history.entries) and local.revision > history.shared
    if has_lost_revocations or has_gone_its_own_way:
        revoked_again = _rebuild(ledger, history, local)
    else:
        replay(ledger, history.entries)

    # Chunks and events may show changes that are in neither the registry nor the journal topic.
    try:
        bus_copy.check_tails()
    except BehindError:
        raise RefusedError(_LOST) from None
    sealed_through = _seal_up_to_now(ledger) if new_bus else None
    last = history.last_revision
    ledger.write_mark(Copied(cursor.offset, cursor.anchor, last, ledger.digest(last) or b"", announced=history.shared))
    bus_copy.sync()
    bus_copy.announce_lineage()
    return Recovery(len(history.entries), revoked_again, sealed_through, ledger.generations().lineage.newest.number)
