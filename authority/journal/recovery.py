"""Brings a stale or emptied registry up to date from the journal on the bus.

The bus's history wins, since only that one can have reached devices. What the registry holds
beyond it was never acknowledged, and is dropped; but its revocations are made again.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from keytide.authority.journal.bus_copy import BusCopy, Copied
from keytide.authority.journal.history import Fit, History
from keytide.authority.journal.ledger import Ledger
from keytide.authority.journal.pages import genuine_page
from keytide.authority.masters import Masters
from keytide.authority.registry.contract import LOG, Head, Writes
from keytide.authority.registry.generations import Generations
from keytide.authority.rules import NOTED, Draft, first_head
from keytide.bus.cursor import Cursor
from keytide.reporting.errors import BehindError, RefusedError
from keytide.schemas.commands import decrypt_as_authority
from keytide.schemas.journal import Answered, Entries, JournalPage, Linked, Retired, Revoked, Rotated, decode_entry
from keytide.schemas.lineage import Lineage
from keytide.schemas.parameters import Parameters
from keytide.schemas.records import Record, kind_of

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


def check_bus(bus_copy: BusCopy, *, new_bus: bool, known: Generations | None = None) -> tuple[History, Cursor]:
    """Reads the journal, and changes nothing. `new_bus` is the operator's word that a bus without one hides nothing.

    `known` are the generations of a backup that is not in the registry yet.
    """
    known = known or bus_copy.ledger.generations()
    history, cursor, has_journal, topic = History(bus_copy.ledger), Cursor(), False, bus_copy.topics.journal
    for record in bus_copy.bus.scan(topic, 0, bus_copy.bounds(topic)):
        cursor = cursor.after(record)
        if found := genuine_page(record.value, known):
            has_journal, (page, signer) = True, found
            entries = _entries_of(page, signer, bus_copy.masters)
            if history.add(page, entries) is Fit.CONTINUES:
                known = with_rotations(known, page.first, entries)
    if not has_journal:
        _check_keys(bus_copy.masters, [each.parameters for each in bus_copy.lineage_on_the_bus(known).generations])
    _check_keys(bus_copy.masters, known.parameters)
    if not has_journal and not new_bus:
        raise RefusedError(
            "the bus holds no journal of this authority, so nothing shows whether the registry is up to date; "
            "use the bus that the authority last used or, if nobody was enrolled or revoked since, pass --new-bus"
        )
    return history, cursor


def with_rotations(known: Generations, first_revision: int, entries: Iterable[bytes]) -> Generations:
    for revision, data in enumerate(entries, first_revision):
        if kind_of(data) in (Rotated.KIND, Linked.KIND, Retired.KIND):
            known = known.after(decode_entry(data), revision)
    return known


def _check_keys(masters: Masters, generations: Iterable[Parameters]) -> None:
    for parameters in generations:
        if masters.reader(parameters) is None:
            raise _older_than(parameters)


def _older_than(parameters: Parameters) -> BehindError:
    return BehindError(
        f"this master key is behind: it is from before the rotation to generation {parameters.generation}, which is on "
        "the bus; restore a newer backup, or copy master.key from where `keytide rotate` was run"
    )


def _entries_of(page: JournalPage, signer: Parameters, masters: Masters) -> tuple[bytes, ...]:
    key = masters.reader(signer)
    if key is None:
        raise _older_than(signer)
    return Entries.decode(decrypt_as_authority(signer, key, page.KIND, page.encrypted_entries)).entries


def _seal_up_to_now(ledger: Ledger) -> int:
    """Updates may have gone out on the old bus. A revocation that is dated to one of them would not be true."""
    ledger.check_clock()
    earlier = ledger.read_mark(UncheckedJump)
    if not earlier or earlier.due is None:
        ledger.write_mark(UncheckedJump(ledger.head().unsealed))
    _, head = ledger.change("recovery", lambda draft: draft.seal(None))
    return head.unsealed - 1


def recover(bus_copy: BusCopy, *, new_bus: bool, lineage: Lineage | None = None) -> Recovery:
    """`lineage` is the directory's, for an emptied registry whose journal has been written again by a later key."""
    ledger = bus_copy.ledger
    was_empty = ledger.registry.head() is None
    known = ledger.generations()
    for link in lineage.links[len(known.parameters) - 1 :] if lineage else ():
        known = known.after(Rotated(0, "", link.encoded_parameters, 0), 0)
    history, cursor = check_bus(bus_copy, new_bus=new_bus, known=known)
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
    bus_copy.announce_lineage()
    return Recovery(len(history.entries), revoked_again, sealed_through)
