"""The contract of a registry: a store with one atomic, durable, conditional write.

A registry decides nothing. `rules` works out a change from the head that it read, and the
registry applies all of it only if that head still stands.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from keytide.schemas.records import Digest, Record

LOG, HOLDERS, OPERATORS, ANSWERS, MARKS = TABLES = ("log", "holders", "operators", "answers", "marks")


@dataclass(frozen=True)
class Head(Record):
    KIND = "head"

    revision: int
    digest: Digest
    dealt: int
    """Leaves ever used."""
    revocations: int
    """Leaves revoked, now or from a later period."""
    unsealed: int
    """The first period that is not sealed."""


@dataclass(frozen=True)
class Holder(Record):
    """The newest key of a name. Any older ones are revoked."""

    KIND = "holder"

    name: str
    groups: tuple[str, ...]
    leaf: int
    enrolled_ms: int
    run: bytes = field(default=b"", repr=False)
    revoked_from: int | None = None


@dataclass
class Writes:
    head: Head
    rows: dict[tuple[str, bytes], bytes | None] = field(default_factory=dict)
    """By table and key. None deletes."""
    revocations: dict[int, int] = field(default_factory=dict)
    """Leaf to period."""
    seals: dict[int, int] = field(default_factory=dict)
    """The last period of a seal to its revision."""
    reset: bool = False
    """Empty the registry first, in the same step."""


@dataclass(frozen=True)
class Snapshot:
    """Read in one step, so that a registry emptied halfway cannot pass for one with no revocations."""

    head: bytes | None
    revocations: int
    seal: int | None
    """The revision that sealed the period."""
    revoked: list[int]
    """The leaves that are shut out of the period, sorted."""


class Registry(Protocol):
    """Every method raises `UnavailableError` if the store cannot be reached or written."""

    def head(self) -> bytes | None: ...
    def get(self, table: str, keys: Sequence[bytes]) -> list[bytes | None]: ...
    def scan(self, table: str) -> Iterator[bytes]:
        """The values, by order of key."""
        ...

    def snapshot(self, period: int) -> Snapshot: ...
    def commit(self, expected: bytes | None, writes: Writes) -> bool:
        """False, with nothing written, if the head is no longer `expected`."""
        ...

    def mark(self, key: bytes, value: bytes) -> None:
        """Stores a note of progress. Losing one only causes work to be done again."""

    def risks(self) -> list[str] | None:
        """Why the store could lose an acknowledged write. None if it will not say."""

    def close(self) -> None: ...
