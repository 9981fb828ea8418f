"""Brings a stale or emptied registry up to date from the journal on the bus.

The bus's history wins, since only that one can have reached devices. What the registry holds
beyond it was never acknowledged, and is dropped; but its revocations are made again.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, islice

from keytide.authority.journal.bus_copy import BusCopy, Copied
from keytide.authority.journal.ledger import Ledger
from keytide.authority.registry.contract import LOG, Head, Writes
from keytide.authority.rules import NOTED, Draft, first_head
from keytide.bus.cursor import Cursor
from keytide.reporting.errors import BehindError, RefusedError
from keytide.schemas.commands import decrypt_as_authority
from keytide.schemas.journal import Answered, Entries, JournalPage, Revoked, chain, decode_entry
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


class _History:
    """The registry's entries up to `base`, and then the bus's."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.base = 0
        self.entries: list[bytes] = []
        self._digests: list[bytes] = []
        self._losers: set[bytes] = set()
        self.highest = 0

    @property
    def tip(self) -> int:
        return self.base + len(self.entries)

    def _digest(self, revision: int) -> bytes | None:
        if not self.entries or revision <= self.base:
            return self._ledger.digest(revision)
        return self._digests[revision - self.base - 1] if revision <= self.tip else None

    def add(self, page: JournalPage, entries: tuple[bytes, ...]) -> None:
        for start in (self._digest(page.first - 1), *self._losers):
            digests = list(accumulate(entries, chain, initial=start or b""))
            if digests[-1] == page.digest:
                break
        else:
            self.highest = max(self.highest, page.last)
            return
        overlap = min(self.tip, page.last)
        if start in self._losers or (
            overlap >= page.first and self._digest(overlap) != digests[overlap - page.first + 1]
        ):
            self._losers.add(page.digest)  # A copy of the registry that lost a race, and stopped there.
            return
        for revision, entry, digest in zip(range(page.first, page.last + 1), entries, digests[1:], strict=True):
            if revision <= self.tip:
                continue
            if not self.entries and self._ledger.digest(revision) == digest:
                self.base = revision
            else:
                self.base = self.base if self.entries else revision - 1
                self.entries.append(entry)
                self._digests.append(digest)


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


def _rebuild(ledger: Ledger, history: _History, local: Head) -> dict[str, int]:
    """In one step, so that no worker can seal between the replay and the revocations that are made again."""
    parameters = ledger.parameters
    draft = Draft(parameters, first_head(parameters), lambda _, keys: [None] * len(keys), ledger.clock(), "recovery")
    draft.writes.reset = True
    for entry in (*(entry for *_, entry in ledger.entries(0, history.base)), *history.entries):
        draft.apply(decode_entry(entry))
    again = {}
    beyond = [revision.to_bytes(8) for revision in range(history.base + 1, local.revision + 1)]
    for row in filter(None, ledger.registry.get(LOG, beyond)):
        dropped = decode_entry(row[32:])
        is_revocation = isinstance(dropped, Revoked) or (isinstance(dropped, Answered) and dropped.action == NOTED)
        if is_revocation and isinstance(dropped, Revoked | Answered) and draft.holder(dropped.name):
            again[dropped.name] = draft.revoke(dropped.name, dropped.period).revoked_from or 0
    _commit(ledger, local.encode(), draft.writes)
    return again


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


def recover(bus_copy: BusCopy, *, new_bus: bool) -> Recovery:
    check_bus(bus_copy, new_bus=new_bus)
    ledger, parameters, topic = bus_copy.ledger, bus_copy.ledger.parameters, bus_copy.topics.journal
    stored = ledger.registry.head()
    history, cursor = _History(ledger), Cursor()
    for record in bus_copy.bus.scan(topic, 0, bus_copy.bounds(topic)):
        cursor = cursor.after(record)
        if page := JournalPage.genuine(record.value, parameters):
            entries = decrypt_as_authority(
                parameters, bus_copy.master.command_key, JournalPage.KIND, page.encrypted_entries
            )
            history.add(page, Entries.decode(entries).entries)
    if history.highest > history.tip:
        raise RefusedError(_LOST)
    again = {}
    if stored is None:
        _commit(ledger, None, Writes(first_head(parameters)))
    local = ledger.head()
    damaged = ledger.registry.snapshot(0).revocations != local.revocations
    if damaged or (history.entries and local.revision > history.base):
        again = _rebuild(ledger, history, local)
    else:
        replay(ledger, history.entries)
    try:
        bus_copy.check_tails()
    except BehindError:
        raise RefusedError(_LOST) from None
    sealed_through = _seal_up_to_now(ledger) if new_bus else None
    ledger.write_mark(
        Copied(cursor.offset, cursor.anchor, history.tip, ledger.digest(history.tip) or b"", history.base)
    )
    bus_copy.sync()
    return Recovery(len(history.entries), again, sealed_through)
