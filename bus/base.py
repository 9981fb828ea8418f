"""The contract of a bus: partitioned logs of opaque records, read by offset."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from keytide.reporting.errors import InputError, UnavailableError
from keytide.schemas import limits
from keytide.schemas.topics import Topic


@dataclass(frozen=True)
class BusRecord:
    offset: int
    time: float
    """As its producer claims, in unix seconds."""
    value: bytes = field(repr=False)


class MissingTopicError(UnavailableError):
    pass


class DeniedError(UnavailableError):
    """The bus is there, and does not allow this user that."""


class OutOfRangeError(UnavailableError):
    """The offset has aged out, or the topic was made anew."""


class Bus(Protocol):
    """Every method raises `UnavailableError`, naming the bus, within 15 s if it cannot be reached."""

    async def prepare(self, topics: Sequence[Topic]) -> None:
        """Creates the topics that are missing."""

    async def append(self, topic: Topic, records: Sequence[tuple[int, bytes]], time: float | None = None) -> None:
        """Adds (partition, value) pairs in order, and returns once the bus has acknowledged all."""

    async def bounds(self, topic: Topic, partition: int) -> range:
        """The offsets held now."""
        ...

    async def read(self, topic: Topic, partition: int, offset: int, wait: float = 0) -> list[BusRecord]:
        """About a megabyte from `offset` on. At the end it waits up to `wait` seconds for more."""
        ...

    async def expire(self, topics: Sequence[Topic], earliest: float, latest: float) -> None:
        """Drops what is past its retention, on a bus that has no clock of its own. The time lies between the two."""

    async def close(self) -> None: ...


def check_sizes(records: Sequence[tuple[int, bytes]]) -> None:
    if any(len(value) > limits.BUS_RECORD_SIZE for _, value in records):
        raise InputError(f"a record on the bus is at most {limits.BUS_RECORD_SIZE:,} bytes")
