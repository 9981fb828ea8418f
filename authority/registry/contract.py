"""The contract of a registry: a store with one atomic, durable, conditional write.

A registry decides nothing. `rules` works out a change from the head that it read, and the
registry applies all of it only if that head still stands.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

from keytide.runtime.frozen import frozen
from keytide.schemas.authority.journal import Enrolled
from keytide.schemas.codec.records import Digest, Record
from keytide.schemas.names import holder_id, holder_title
from keytide.schemas.slots import generation_of, leaf_of

TABLES = ("log", "holders", "operators", "answers", "marks", "generations", "names", "tickets", "joins", "uses")
LOG, HOLDERS, OPERATORS, ANSWERS, MARKS, GENERATIONS, NAMES, TICKETS, JOINS, USES = TABLES

HAS_DEVICES, HAS_TICKETS, HAS_LIMITS = "devices", "tickets", "limits"
RUN_ID_SIZE = 16


@frozen
class Head(Record):
    KIND = "head"
    ADDED_IN_2 = ("later_dealt",)
    ADDED_IN_3 = ("features",)

    revision: int
    digest: Digest
    dealt: int
    """Leaves ever used in the first generation."""
    revocations: int
    """Slots revoked, now or from a later period."""
    unsealed: int
    """The first period that is not sealed."""
    later_dealt: tuple[int, ...] = ()
    features: tuple[str, ...] = ()
    """Those in use that an earlier release would misread. It then cannot read the head, and so refuses the registry."""

    def using(self, feature: str) -> "Head":
        return self if feature in self.features else replace(self, features=(*self.features, feature))

    @property
    def generation(self) -> int:
        """The newest, linked or not."""
        return 1 + len(self.later_dealt)

    def dealt_in(self, generation: int) -> int:
        """Nothing, in a generation that began after this head was read."""
        return (self.dealt, *self.later_dealt)[generation - 1] if generation <= self.generation else 0

    def after_dealing(self, slot: int) -> "Head":
        counts = [self.dealt, *self.later_dealt]
        counts[generation_of(slot) - 1] += 1
        return replace(self, dealt=counts[0], later_dealt=tuple(counts[1:]))


@frozen
class Holder(Record):
    """One key that the authority has issued.

    Attributes:
        name: In canonical form.
        groups: In canonical form.
        leaf: Its place in the tree of its newest generation.
        revoked_from: The first period that it does not open, or None.
        device: Its label among the name's devices. The default device has none.
        ticket: The id of the ticket that it came by, as bytes. It is empty for any other key.
    """

    KIND = "holder"
    ADDED_IN_2 = ("all_slots", "handed_over")
    ADDED_IN_3 = ("device", "ticket")

    name: str
    groups: tuple[str, ...]
    leaf: int
    """In its newest generation."""
    enrolled_ms: int
    run: bytes = field(default=b"", repr=False)
    revoked_from: int | None = None
    all_slots: tuple[int, ...] = field(default=(), repr=False)
    handed_over: int = field(default=0, repr=False)
    """How many of the slots, the last ones, came by a handover and not in its key file."""
    device: str = ""
    ticket: bytes = field(default=b"", repr=False)

    @classmethod
    def of(cls, entry: Enrolled) -> Self:
        """The holder that a journal entry makes."""
        return cls(
            entry.name,
            entry.groups,
            entry.leaf,
            entry.time_ms,
            entry.run,
            None,
            entry.slots,
            0,
            entry.device,
            entry.ticket,
        )

    def with_slot(self, slot: int) -> Self:
        """As it is after a handover to that slot."""
        return replace(self, leaf=leaf_of(slot), all_slots=(*self.slots, slot), handed_over=self.handed_over + 1)

    @property
    def id(self) -> str:
        """What the registry keeps it under. A reissued key takes its place there."""
        return holder_id(self.name, self.device)

    @property
    def title(self) -> str:
        """Its name, and any label."""
        return holder_title(self.id)

    @property
    def slots(self) -> tuple[int, ...]:
        """Oldest first. The first identifies the holder for good."""
        return self.all_slots or (self.leaf,)

    @property
    def generation(self) -> int:
        """The newest in which it has a leaf."""
        return generation_of(self.slots[-1])

    @property
    def leaves(self) -> dict[int, int]:
        """By generation."""
        return {generation_of(slot): leaf_of(slot) for slot in self.slots}

    @property
    def run_id(self) -> bytes:
        """Of the run of `enroll` that issued it."""
        return self.run[:RUN_ID_SIZE]

    @property
    def wrap_to(self) -> str | None:
        """The public key that its file and its handovers are wrapped to."""
        return self.run[RUN_ID_SIZE:].decode() or None


@dataclass
class Writes:
    head: Head
    rows: dict[tuple[str, bytes], bytes | None] = field(default_factory=dict)
    """By table and key. None deletes."""
    revocations: dict[int, int] = field(default_factory=dict)
    """Slot to period."""
    seals: dict[int, int] = field(default_factory=dict)
    """The last period of a seal to its revision."""
    reset: bool = False
    """Empty the registry first, in the same step."""


@frozen
class Snapshot:
    """Read in one step, so that a registry emptied halfway cannot pass for one with no revocations."""

    head: bytes | None
    revocations: int
    seal: int | None
    """The revision that sealed the period."""
    revoked: list[int]
    """The slots that are shut out of the period, sorted."""

    def leaves(self, generation: int) -> list[int]:
        return [leaf_of(slot) for slot in self.revoked if generation_of(slot) == generation]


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
