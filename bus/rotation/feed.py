"""Where a reader learns of rotations: links, retirements, handovers and farewells, all unchecked."""

from contextlib import suppress
from typing import Protocol

from keytide.bus.base import BusRecord, DeniedError, Log, MissingTopicError, OutOfRangeError, Unknown, scan
from keytide.bus.cursor import Cursor, read_on
from keytide.bus.rotation import handovers
from keytide.bus.rotation.handovers import DIRECTORIES, Directory
from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.chunk import Chunk
from keytide.schemas.codec.records import kind_of
from keytide.schemas.handover import Handover, Kind
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage, genuine_in, stranger_in
from keytide.schemas.rotation.links import Link, Retirement
from keytide.schemas.topics import Topics

_MOST_RECORDS = 2048
_MOST_DIRECTORIES = 4
_TAIL, _LONGEST_TAIL = 8, 500


@frozen
class Signs:
    """What the newest updates show."""

    begun: int | None = None
    """The latest period that they prove to have begun."""
    written: float | None = None
    has_strangers: bool = False
    """Some are of a generation that the reader does not know."""
    may_be_old: bool = False
    """All of this came from a copy, such as a cache or a static site."""


def _is_prompt(lineage: Lineage, record: BusRecord) -> bool:
    chunk = genuine_in(lineage, Chunk, record.value)
    if chunk is None or not lineage.tells_the_time(chunk.fingerprint, chunk.period):
        return False
    return record.time < lineage.base.schedule.start(chunk.period + 1)


def _signs_in(records: list[BusRecord], lineage: Lineage) -> Signs:
    chunks = [(chunk, record) for record in records if (chunk := genuine_in(lineage, Chunk, record.value))]
    timely = [pair for pair in chunks if lineage.tells_the_time(pair[0].fingerprint, pair[0].period)]
    begun = max((chunk.period for chunk, _ in timely), default=None)
    if len(timely) >= _LONGEST_TAIL // 2 and not any(_is_prompt(lineage, record) for _, record in timely):
        # The newest update lies too far back. The time of these records is not signed, and can only put mail off.
        begun = max(begun or 0, lineage.base.schedule.period_at(min(record.time for _, record in timely)))
    return Signs(
        begun=begun,
        written=max((record.time for _, record in timely), default=None),
        has_strangers=any(stranger_in(lineage, Chunk, record.value) for record in records),
    )


class RotationFeed(Protocol):
    async def records(self) -> list[bytes] | Unknown:
        """All the links and retirements on offer."""
        ...

    async def for_leaf(self, kind: Kind, new: Parameters, old_leaf: int) -> bytes | Unknown | None:
        """The leaf's handover or farewell, as of the last call of `records`. None if it has none."""
        ...

    async def signs(self, lineage: Lineage) -> Signs: ...

    async def close(self) -> None: ...


class BusFeed:
    def __init__(self, bus: Log, topics: Topics) -> None:
        self._bus, self._topics = bus, topics
        self._cursor = Cursor()
        self._records: dict[bytes, None] = {}
        self._directories: list[Directory] = []
        self._tail: tuple[range, list[BusRecord]] = (range(0), [])
        self._signs: tuple[range, Lineage, Signs] | None = None

    def _take(self, value: bytes) -> None:
        """Past the bound the oldest go. The authority writes its own again, so a flood hides none for long."""
        kind = kind_of(value)
        if kind in (Link.KIND, Retirement.KIND) and len(value) <= Link.MAX_SIZE:
            self._records[value] = None
            if len(self._records) > _MOST_RECORDS:
                del self._records[next(iter(self._records))]
        for cls in DIRECTORIES.values():
            if kind == cls.KIND:
                with suppress(InputError):
                    self._directories = [*self._directories[-_MOST_RECORDS // 2 :], cls.decode(value)]

    async def records(self) -> list[bytes] | Unknown:
        try:
            while records := (await read_on(self._bus, self._topics.links, self._cursor)).records:
                for record in records:
                    self._take(record.value)
                self._cursor = self._cursor.after(records[-1])
        except MissingTopicError as error:
            self._cursor = Cursor()
            return Unknown(str(error), is_usual=True)
        except DeniedError as error:
            return Unknown(str(error))
        return list(self._records)

    def directories(self, new: Parameters, kind: Kind = Handover) -> list[Directory]:
        """The newest first. There is none until all of the generation's records of that kind are on the bus."""
        own = (each for each in reversed(self._directories) if each.fingerprint == new.fingerprint)
        return [each for each in own if type(each) is DIRECTORIES[kind]][:_MOST_DIRECTORIES]

    async def has_all(self, kind: Kind, new: Parameters) -> bool:
        """Whether they have all been written, and are still there."""
        with suppress(MissingTopicError):
            for newest in self.directories(new, kind)[:1]:
                return await handovers.is_intact(self._bus, self._topics, new, newest, kind)
        return False

    async def for_leaf(self, kind: Kind, new: Parameters, old_leaf: int) -> bytes | Unknown | None:
        try:
            return await handovers.find(self._bus, self._topics, new, self.directories(new, kind), old_leaf, kind)
        except (DeniedError, MissingTopicError) as error:
            return Unknown(str(error))

    async def _newest_updates(self, lineage: Lineage) -> list[BusRecord]:
        """Back to one that was written in its own period. Old periods may have been published again after that."""
        topic, records = self._topics.updates, list[BusRecord]()
        held = await self._bus.bounds(topic, 0)
        if held == self._tail[0]:
            return self._tail[1]
        stop, count = held.stop, _TAIL
        while stop > held.start and held.stop - stop < _LONGEST_TAIL:
            start, some = max(held.start, stop - count), list[BusRecord]()
            async for batch in scan(self._bus, topic, 0, range(start, stop)):
                some += [record for record in batch if len(record.value) <= limits.CHUNK_SIZE]
            records, stop, count = some + records, start, 2 * count
            if any(_is_prompt(lineage, record) for record in some):
                break
        self._tail = (held, records)
        return records

    async def signs(self, lineage: Lineage) -> Signs:
        """None where this reader may not see the updates. `MissingTopicError` if it is not this authority's bus."""
        try:
            records = await self._newest_updates(lineage)
        except (DeniedError, OutOfRangeError):
            return Signs()
        if self._signs is None or self._signs[:2] != (self._tail[0], lineage):
            self._signs = (self._tail[0], lineage, _signs_in(records, lineage))
        return self._signs[2]

    async def close(self) -> None:
        await self._bus.close()
