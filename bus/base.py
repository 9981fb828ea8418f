"""The contract of a bus: partitioned logs of opaque records, read by offset."""

import hashlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import field
from enum import Enum, auto
from typing import Protocol, runtime_checkable

from keytide.reporting.errors import InputError, UnavailableError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.topics import Topic

Times = float | Sequence[float] | None
"""The time of all the records, or of each. None is now."""


ProveMembership = Callable[[str, bytes], Awaitable[str]]
"""For a relay that takes mail from members only: gives the header's value for a group and a post's digest."""


class Content(Enum):
    VALUE = auto()
    NOTHING = auto()
    """The offset belongs to an aborted transaction or a control record. A reader only moves past it."""
    UNREADABLE = auto()
    """It stands for a batch that is damaged or over the limits, and counts as junk."""


@frozen
class BusRecord:
    offset: int
    time: float
    """As its producer claims, in unix seconds."""
    value: bytes = field(repr=False)
    content: Content = Content.VALUE

    def anchor(self) -> bytes:
        """What a cursor knows it by. Cursors are stored, so this must not change."""
        return hashlib.sha256(repr(self.time).encode() + self.value).digest()


def values_of(records: Iterable[BusRecord]) -> list[bytes]:
    return [record.value for record in records if record.content is not Content.NOTHING]


@frozen
class TopicState:
    name: str
    """As the bus knows it, with any prefix."""
    partitions: int | None
    """0 if it is missing, and None if this user may not see it."""
    replicas: int | None = None
    possible_replicas: int | None = None
    settings: Mapping[str, str] | None = None
    """Under Kafka's names. None if this user may not read them."""


@frozen
class Unknown:
    """The third answer, beside "it is there" and "it is not": this reader could not find out."""

    reason: str
    is_usual: bool = False
    """An authority that has never rotated looks the same, so nothing need be said unless it has."""


class MissingTopicError(UnavailableError):
    pass


class DeniedError(UnavailableError):
    """The bus is there, and does not allow this user that."""


class NoMailError(UnavailableError):
    """The server answers, and serves only updates."""


class TooLargeError(UnavailableError):
    """The topic is set up for smaller records."""


class OutOfRangeError(UnavailableError):
    """The offset has aged out, or the topic was made anew."""


class Log(Protocol):
    """What mail needs of a bus, and a relay offers too. A fault raises `UnavailableError`, naming the bus."""

    async def append(self, topic: Topic, records: Sequence[tuple[int, bytes]], time: Times = None) -> None:
        """Adds (partition, value) pairs in order, and returns once the bus has acknowledged all."""

    async def bounds(self, topic: Topic, partition: int) -> range:
        """The offsets held now."""
        ...

    async def read(
        self, topic: Topic, partition: int, offset: int, wait: float = 0, size: int = limits.MIB
    ) -> list[BusRecord]:
        """About `size` bytes from `offset` on. At the end it waits up to `wait` seconds for more."""
        ...

    async def close(self) -> None: ...


@runtime_checkable
class Anchors(Protocol):
    """A log that may be far away, and can give a record's anchor without the record."""

    async def anchor_at(self, topic: Topic, partition: int, offset: int) -> bytes | None:
        """The same as `read_anchor` gives."""
        ...


class Bus(Log, Protocol):
    async def prepare(self, topics: Sequence[Topic]) -> None:
        """Creates the topics that are missing. Raises `DeniedError` if the bus does not allow that."""

    async def widen(self, topic: Topic) -> None:
        """Gives a topic that exists the partitions that it lacks."""

    async def describe(self, topics: Sequence[Topic]) -> list[TopicState]:
        """How each is set up on the bus."""
        ...

    async def end(self, topic: Topic, partition: int) -> int:
        """The next offset to be written. It is past `bounds` while someone's transaction is open."""
        ...

    async def expire(self, topics: Sequence[Topic], earliest: float, latest: float) -> None:
        """Drops what is past its retention, on a bus that has no clock of its own. The time lies between the two."""


async def scan(log: Log, topic: Topic, partition: int, offsets: range) -> AsyncIterator[list[BusRecord]]:
    offset = offsets.start
    while offset < offsets.stop and (records := await log.read(topic, partition, offset)):
        yield [record for record in records if record.offset < offsets.stop]
        offset = records[-1].offset + 1


async def read_anchor(log: Log, topic: Topic, partition: int, offset: int) -> bytes | None:
    """Of the first record from `offset` on. None if there is none, or the offset is not held."""
    try:
        records = await log.read(topic, partition, offset, size=1)
    except OutOfRangeError:
        return None
    return records[0].anchor() if records else None


def each_time(times: Times, count: int) -> Sequence[float]:
    if isinstance(times, Sequence):
        return times
    return [time.time() if times is None else times] * count


def check_sizes(records: Sequence[tuple[int, bytes]]) -> None:
    if any(len(value) > limits.BUS_RECORD_SIZE for _, value in records):
        raise InputError(f"a record on the bus is at most {limits.BUS_RECORD_SIZE:,} bytes")
