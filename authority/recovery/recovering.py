"""Brings a stale or emptied registry up to date from the journal on the bus.

The bus's history wins, since only that one can have reached devices. What the registry holds
beyond it was never acknowledged, and is dropped; but its revocations and cancellations are made again.
"""

from collections.abc import Iterator, Sequence

from keytide.authority.journal.bus_copy import BusCopy, Copied
from keytide.authority.journal.history import History
from keytide.authority.journal.ledger import Ledger
from keytide.authority.journal.replaying import Replayed, UncheckedJump, check_bus, commit_or_refuse, replay
from keytide.authority.recovery.new_bus import check_nothing_later, settle_rotation
from keytide.authority.registry.contract import LOG, Head, Holder, Writes
from keytide.authority.registry.noticed import NO_NOTICE
from keytide.authority.revocation_rules import cancel_ticket, is_known, revoke_all
from keytide.authority.rules import NOTED, Draft, first_head
from keytide.authority.tickets.listing import list_tickets
from keytide.authority.tickets.rules import State
from keytide.reporting.errors import BehindError, RefusedError
from keytide.runtime.frozen import frozen
from keytide.schemas.authority.journal import (
    Answered,
    Enrolled,
    Entry,
    OperatorAdded,
    Revoked,
    Rotated,
    Sealed,
    TicketCancelled,
    TicketMade,
    decode_entry,
)
from keytide.schemas.codec.records import kind_of
from keytide.schemas.rotation.lineage import Lineage

_LOST = (
    "the bus shows changes whose journal entries it no longer holds, so the registry cannot be made safe; "
    "restore a newer backup, or start a new authority. If a thief wrote them, run `keytide rotate --stolen`"
)


@frozen
class Recovery:
    replayed: int
    """Entries taken from the bus."""
    revoked_again: dict[str, int]
    """Names that were revoked on the stale registry, and the period from which that now holds."""
    sealed_through: int | None = None
    """On a new bus, the last of the periods that count as published."""
    generation: int = 1
    """The newest that the registry now knows."""
    open_tickets: tuple[str, ...] = ()
    """On a new bus, the ids of the tickets that are open, and may have been used or cancelled since."""
    cancelled_tickets: tuple[str, ...] = ()
    """On a new bus after a theft, the ids of the tickets that were still open."""


def _entries_among(ledger: Ledger, revisions: range) -> Iterator[Entry]:
    """A damaged registry may lack some."""
    rows = ledger.registry.get(LOG, [revision.to_bytes(8) for revision in revisions])
    return (decode_entry(row[32:]) for row in rows if row)


def _is_expiry(draft: Draft, entry: Revoked, previous: Entry | None, unsealed: int) -> bool:
    """`unsealed` is as the stale registry had it. In doubt it is a revocation, of which the gates are told."""
    if isinstance(previous, Answered) and previous.action == NO_NOTICE and previous.refusal is None:
        return previous.period == entry.period  # That of a planned reissue has none.
    return entry.period > max(unsealed, draft.parameters.schedule.period_at(entry.time_ms / 1000) + 1)


def _shut_out_again(draft: Draft, entry: Entry, previous: Entry | None, unsealed: int) -> Sequence[Holder]:
    """If the entry shut someone out or asked to, it is done to whichever keys they have now."""
    if isinstance(entry, Revoked) and draft.holder(entry.holder_id):
        if _is_expiry(draft, entry, previous, unsealed):
            return [draft.expire(entry.holder_id, entry.period)]
        return [draft.revoke_with_a_notice(entry.holder_id, entry.period)]
    if isinstance(entry, Answered) and entry.action == NOTED and is_known(draft, (entry.name, entry.device)):
        return revoke_all(draft, [(entry.name, entry.device)], entry.period).holders
    if isinstance(entry, TicketCancelled) and draft.ticket(entry.ticket):
        return cancel_ticket(draft, entry.ticket, revokes=entry.revokes).holders
    return []


def _rebuild(ledger: Ledger, history: History, local: Head) -> dict[str, int]:
    """Replaces the whole registry, and returns the names that were revoked again, with their periods.

    It is one commit, so that no worker can seal between the replay and those revocations.
    """
    draft = Draft.from_nothing(ledger.parameters, ledger.clock(), "recovery")
    if replayed := ledger.read_mark(Replayed):
        draft.note(replayed)
    for _, _, entry in ledger.entries(0, history.shared):
        draft.apply(decode_entry(entry))
    unsealed, previous = draft.head.unsealed, None
    for entry in history.entries:
        draft.apply(decode_entry(entry))
    revoked_again: dict[str, int] = {}
    for own in _entries_among(ledger, range(history.shared + 1, local.revision + 1)):
        holders = _shut_out_again(draft, own, previous, unsealed)
        revoked_again |= {holder.title: holder.revoked_from or 0 for holder in holders}
        unsealed, previous = own.period + 1 if isinstance(own, Sealed) else unsealed, own
    commit_or_refuse(ledger, local.encode(), draft.writes)
    return revoked_again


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
        kind_of(data) in (Enrolled.KIND, OperatorAdded.KIND, TicketMade.KIND, Rotated.KIND) for data in history.entries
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
        commit_or_refuse(ledger, None, Writes(first_head(ledger.parameters)))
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
    bus_copy.repeat_the_notices()
    bus_copy.sync()
    bus_copy.announce_lineage()
    still_open = tuple(each.id for each in list_tickets(ledger) if each.state == State.OPEN) if new_bus else ()
    generation = ledger.generations().lineage.newest.number
    return Recovery(len(history.entries), revoked_again, sealed_through, generation, still_open)
