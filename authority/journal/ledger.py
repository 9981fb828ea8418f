"""The registry, in typed values: queries, and changes that are tried again when another writer got in first."""

import random
import time
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from keytide.authority.registry.contract import (
    GENERATIONS,
    HOLDERS,
    LOG,
    MARKS,
    OPERATORS,
    Head,
    Holder,
    Registry,
    Snapshot,
)
from keytide.authority.registry.generations import ROW, Generations, read_generations
from keytide.authority.rules import Draft, newest_begun
from keytide.reporting.errors import BehindError, UnavailableError
from keytide.runtime.forking import ProcessLock
from keytide.schemas.authority.journal import Enrolled, Entry, HandedOver, OperatorAdded, Revoked, decode_entry
from keytide.schemas.codec.records import Record
from keytide.schemas.parameters import Parameters

T = TypeVar("T")
R = TypeVar("R", bound=Record)

_BATCH = 1000
_ATTEMPTS = 500


def behind(evidence: str) -> BehindError:
    return BehindError(
        f"{evidence}: going on could readmit a revoked key or deal a leaf twice; "
        "run `keytide recover --authority DIR` to bring it up to date from the bus or, if someone else has used "
        "the master key, `keytide rotate --authority DIR --stolen`"
    )


def _head(data: bytes | None) -> Head:
    if data is None:
        raise behind("the registry is empty")
    return Head.decode(data)


class Ledger:
    def __init__(self, parameters: Parameters, registry: Registry, clock: Callable[[], float]) -> None:
        self.parameters = parameters
        self.registry = registry
        self.clock = clock
        self._lock = ProcessLock()

    def head(self) -> Head:
        return _head(self.registry.head())

    def draft(self, actor: str) -> Draft:
        """Its head and its generations are of one state, though a rotation or a failover comes between the reads."""
        while True:
            draft = Draft(self.parameters, self.head(), self.registry.get, self.clock(), actor)
            if draft.generations.newest.generation == draft.head.generation or self.head() == draft.head:
                return draft

    def change(self, actor: str, decide: Callable[[Draft], T]) -> tuple[T, Head]:
        """Returns, with the new head, once all that `decide` drafted is durable. If it raises, nothing is written."""
        with self._lock:
            for _ in range(_ATTEMPTS):
                draft = self.draft(actor)
                before = draft.head
                result = decide(draft)
                if draft.head == before or self.registry.commit(before.encode(), draft.writes):
                    return result, draft.head
                time.sleep(random.uniform(0, 0.02))
        raise UnavailableError("the registry is too busy with other writers; try again")

    def snapshot(self, period: int) -> Snapshot:
        snapshot = self.registry.snapshot(period)
        if _head(snapshot.head).revocations != snapshot.revocations:
            raise behind("the registry has lost revocations")
        return snapshot

    def named(self, names: Sequence[str]) -> Iterator[Holder | None]:
        """By their ids."""
        for start in range(0, len(names), _BATCH):
            rows = self.registry.get(HOLDERS, [name.encode() for name in names[start : start + _BATCH]])
            yield from (Holder.decode(row) if row else None for row in rows)

    def holders(self) -> Iterator[Holder]:
        self.head()
        return map(Holder.decode, self.registry.scan(HOLDERS))

    def _key_entries(self) -> Iterator[Enrolled | Revoked | HandedOver]:
        for *_, data in self.entries(0, self.head().revision):
            entry = decode_entry(data)
            if isinstance(entry, Enrolled | Revoked | HandedOver):
                yield entry

    def all_keys(self, names: Container[str] | None = None) -> list[Holder]:
        """Every key ever issued, or those of some names, oldest first. It reads the whole journal."""
        found: list[Holder] = []
        newest: dict[str, int] = {}
        for entry in self._key_entries():
            if names is not None and entry.name not in names:
                continue
            if isinstance(entry, Enrolled):
                newest[entry.holder_id] = len(found)
                found.append(Holder.of(entry))
            elif isinstance(entry, Revoked):
                found[newest[entry.holder_id]] = replace(found[newest[entry.holder_id]], revoked_from=entry.period)
            else:
                found[newest[entry.holder_id]] = found[newest[entry.holder_id]].with_slot(entry.slot)
        return found

    def _keys_of_revoked_names(self) -> list[Holder]:
        """Only these are held in memory."""
        return self.all_keys({entry.name for entry in self._key_entries() if isinstance(entry, Revoked)})

    def revoked_keys(self) -> list[Holder]:
        """Those that are only set to expire too."""
        if not self.head().revocations:
            return []
        return [key for key in self._keys_of_revoked_names() if key.revoked_from is not None]

    def replaced_keys(self) -> list[Holder]:
        """Those whose device has a newer key. Each was revoked first."""
        keys = self._keys_of_revoked_names()
        newest = {key.id: key for key in keys}
        return [key for key in keys if key is not newest[key.id]]

    def generations(self) -> Generations:
        """An empty registry knows of the first alone."""
        (row,) = self.registry.get(GENERATIONS, [ROW])
        return read_generations(self.parameters, row)

    def check_clock(self) -> None:
        self.parameters.schedule.check_clock(self.clock(), newest_begun(self.parameters, self.head()))

    def operators(self) -> list[OperatorAdded]:
        return sorted(map(OperatorAdded.decode, self.registry.scan(OPERATORS)), key=lambda operator: operator.label)

    def digest(self, revision: int) -> bytes | None:
        if revision == 0:
            return self.parameters.fingerprint
        (row,) = self.registry.get(LOG, [revision.to_bytes(8)])
        return row[:32] if row else None

    def entries(self, after: int, through: int) -> Iterator[tuple[int, bytes, bytes]]:
        """Revision, digest and encoded entry."""
        for start in range(after + 1, through + 1, _BATCH):
            revisions = range(start, min(start + _BATCH, through + 1))
            rows = self.registry.get(LOG, [revision.to_bytes(8) for revision in revisions])
            for revision, row in zip(revisions, rows, strict=True):
                if row is None:
                    raise behind(f"the registry has lost revision {revision}")
                yield revision, row[:32], row[32:]

    def journal(self, head: Head) -> list[Entry]:
        """All of it, up to that head."""
        return [decode_entry(data) for *_, data in self.entries(0, head.revision)]

    def read_mark(self, cls: type[R]) -> R | None:
        (row,) = self.registry.get(MARKS, [cls.KIND.encode()])
        return cls.decode(row) if row else None

    def read_marks(self, cls: type[R], numbers: Sequence[int]) -> list[R]:
        """Of a kind that has several."""
        rows = self.registry.get(MARKS, [f"{cls.KIND} {number}".encode() for number in numbers])
        return [cls.decode(row) for row in rows if row]

    def write_mark(self, mark: Record, number: int | None = None) -> None:
        key = mark.KIND if number is None else f"{mark.KIND} {number}"
        self.registry.mark(key.encode(), mark.encode())
