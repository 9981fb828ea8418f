"""Brings a stale or emptied registry up to date from the journal on the bus.

The bus's history wins, since only that one can have reached devices. What the registry holds
beyond it was never acknowledged, and is dropped; but its revocations are made again.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from keytide.authority.journal.bus_copy import BusCopy, Copied
from keytide.authority.journal.history import History
from keytide.authority.journal.ledger import Ledger
from keytide.authority.registry.contract import LOG, Head, Writes
from keytide.authority.rules import NOTED, Draft, first_head
from keytide.bus.cursor import Cursor
from keytide.reporting.errors import BehindError, RefusedError
from keytide.schemas.commands import decrypt_as_authority
from keytide.schemas.journal import Answered, Entries, JournalPage, Revoked, decode_entry
from keytide.schemas.records import Record

_BATCH = 5000
_LOST = (
    "the bus shows changes whose journal entries it no longer holds, so the registry cannot be made safe; "
    "restore a newer backup, or start a new authority"
)


@dataclass(frozen=True)
class Recovery:
    replayed: int
    """Entries taken from the bus."""
    revoked_again: dict[str, int]
    """Names that were revoked on the stale registry, and the period from which that now holds."""
    sealed_through: int | None = None
    """On a new bus, the last of the periods that count as published."""


@dataclass(frozen=True)
class UncheckedJump(Record):
    """A recovery sealed the periods from `due` on by its clock alone. Publishing them may need the operator's word."""

    KIND = "jump"

    due: int | None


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
    parameters = ledger.parameters
    draft = Draft(parameters, first_head(parameters), _nothing_stored, ledger.clock(), "recovery")
    draft.writes.reset = True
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


def _nothing_stored(table: str, keys: Sequence[bytes]) -> list[bytes | None]:
    return [None] * len(keys)


def check_bus(bus_copy: BusCopy, *, new_bus: bool) -> None:
    """`new_bus` is the operator's word that a bus without a journal hides nothing."""
    records = bus_copy.bus.scan(bus_copy.topics.journal, 0, bus_copy.bounds(bus_copy.topics.journal))
    if not new_bus and not any(JournalPage.genuine(record.value, bus_copy.ledger.parameters) for record in records):
        raise RefusedError(
            "the bus holds no journal of this authority, so nothing shows whether the registry is up to date; "
            "use the bus that the authority last used or, if nobody was enrolled or revoked since, pass --new-bus"
        )


def _seal_up_to_now(ledger: Ledger) -> int:
    """Updates may have gone out on the old bus. A revocation that is dated to one of them would not be true."""
    ledger.check_clock()
    earlier = ledger.read_mark(UncheckedJump)
    if not earlier or earlier.due is None:
        ledger.write_mark(UncheckedJump(ledger.head().unsealed))
    _, head = ledger.change("recovery", lambda draft: draft.seal(None))
    return head.unsealed - 1


def _read_history(bus_copy: BusCopy) -> tuple[History, Cursor]:
    parameters, topic = bus_copy.ledger.parameters, bus_copy.topics.journal
    history, cursor = History(bus_copy.ledger), Cursor()
    for record in bus_copy.bus.scan(topic, 0, bus_copy.bounds(topic)):
        cursor = cursor.after(record)
        if page := JournalPage.genuine(record.value, parameters):
            data = decrypt_as_authority(parameters, bus_copy.master.command_key, page.KIND, page.encrypted_entries)
            history.add(page, Entries.decode(data).entries)
    return history, cursor


def recover(bus_copy: BusCopy, *, new_bus: bool) -> Recovery:
    check_bus(bus_copy, new_bus=new_bus)
    ledger = bus_copy.ledger
    was_empty = ledger.registry.head() is None
    history, cursor = _read_history(bus_copy)
    if history.has_gap:
        raise RefusedError(_LOST)
    if was_empty:
        _commit(ledger, None, Writes(first_head(ledger.parameters)))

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
    return Recovery(len(history.entries), revoked_again, sealed_through)
