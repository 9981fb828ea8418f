"""Follows every partition of the update topic and the links, and finds the files of the tree."""

import asyncio
import logging
import time
from itertools import pairwise
from typing import TYPE_CHECKING

from keytide.bus.base import Bus, BusRecord, OutOfRangeError, Unknown
from keytide.bus.cursor import Cursor
from keytide.bus.newest_first import NewestFirst
from keytide.bus.rotation.feed import BusFeed
from keytide.bus.rotation.link_reader import LinkReader
from keytide.relay.index import PartitionIndex, RecentFiles
from keytide.reporting.errors import UnavailableError
from keytide.runtime.retry import Retry
from keytide.schemas import site
from keytide.schemas.chunk import Chunk
from keytide.schemas.handover import Handover, Kind
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import runs
from keytide.schemas.rotation.lineage import Generation, Lineage, genuine_in, stranger_in
from keytide.schemas.topics import Topics

if TYPE_CHECKING:
    from keytide.relay.shared_cache import SharedCache

log = logging.getLogger("keytide.relay")

_TIDY_EVERY = 2
_CACHE_POLL = 2


class Store:
    """With `retries` off, a fault of the bus is raised."""

    def __init__(self, lineage: Lineage, bus: Bus, cache: "SharedCache | None" = None, *, retries: bool = True) -> None:
        self.lineage, self.parameters = lineage, lineage.base
        self._bus, self._cache = bus, cache
        self._topic = Topics(lineage).updates
        self.feed = BusFeed(bus, Topics(lineage))
        self._links, self._learning = LinkReader(self.feed, log), asyncio.Lock()
        self._has_met_a_stranger = False
        self._partitions = range(self.parameters.partitions)
        self._indexes: dict[bytes, list[PartitionIndex]] = {}
        self._scans = [NewestFirst(bus, self._topic, number, Cursor()) for number in self._partitions]
        self._retries = [Retry(log, enabled=retries) for _ in self._scans]
        self._tidying = Retry(log, enabled=retries)
        self._starts = [0 for _ in self._scans]
        self._recent = RecentFiles()
        self._fetching = asyncio.Semaphore(4)
        self._head: site.Head | None = None
        self._has_learned = False
        """Whether the last look at the links could have shown a rotation."""

    @property
    def has_a_cache(self) -> bool:
        return self._cache is not None

    @property
    def is_up_with_the_bus(self) -> bool:
        return self._has_learned and all(scan.reached_end for scan in self._scans) and not self._has_fault()

    @property
    def has_read_all(self) -> bool:
        return self._has_learned and all(scan.caught_up for scan in self._scans)

    @property
    def has_dropped_records(self) -> bool:
        """Whether the bus has let something age out. One that was made anew has not."""
        return any(self._starts)

    def _has_fault(self) -> bool:
        return any(retry.fault for retry in self._retries)

    def _index(self, parameters: Parameters, partition: int) -> PartitionIndex:
        if parameters.fingerprint not in self._indexes:
            self._indexes[parameters.fingerprint] = [PartitionIndex() for _ in self._partitions]
        return self._indexes[parameters.fingerprint][partition]

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._tidy())
            for partition in self._partitions:
                tasks.create_task(self._follow(partition))

    async def learn_of_rotations(self) -> None:
        async with self._learning:
            try:
                lineage = await self._links.follow(self.lineage)
                if self._has_met_a_stranger:
                    self._links.met_a_stranger()
            except UnavailableError:
                self._has_learned = False
                raise
            if lineage != self.lineage:
                self._adopt(lineage)
            if self._head and (self._head.lineage, self._head.handovers) != self._rotation_facts():
                self._head = None
            self._has_learned = True

    def _adopt(self, lineage: Lineage) -> None:
        self.lineage, self._head = lineage, None
        if lineage.alarm:
            log.warning("%s. Then start this again with the authority's own params.pub", lineage.alarm)
        for generation in lineage.generations:
            for partition in self._partitions:
                if generation.stolen_from is not None:
                    self._index(generation.parameters, partition).forget_periods_from(generation.stolen_from)

    async def _tidy(self) -> None:
        while True:
            async with self._tidying():
                await self.learn_of_rotations()
                for partition in self._partitions:
                    start = (await self._bus.bounds(self._topic, partition)).start
                    if start != self._starts[partition]:
                        self._starts[partition] = start
                        self._forget_before(partition, start)
                await asyncio.sleep(_TIDY_EVERY * (1 + len(self._partitions) // 64))

    def _forget_before(self, partition: int, offset: float) -> None:
        for indexes in self._indexes.values():
            indexes[partition].forget_before(offset)
        self._head = None

    async def _follow(self, partition: int) -> None:
        scan, starts = self._scans[partition], 0
        while True:
            async with self._retries[partition]():
                records = await scan.step(20)
                if scan.starts != starts:  # The topic is new, and the old offsets mean nothing.
                    starts = scan.starts
                    self._forget_before(partition, float("inf"))
                strangers = await self._take(partition, records)
                # A new generation's link is on the bus before its first chunk.
                while strangers and not await self._could_learn():
                    pass
                await self._take(partition, strangers)

    async def _could_learn(self) -> bool:
        async with self._tidying():
            await self.learn_of_rotations()
            return True
        return False

    async def _take(self, partition: int, records: list[BusRecord]) -> list[BusRecord]:
        """Returns those that are not chunks of a known generation."""
        strangers, first_generation = [], []
        for record in records:
            chunk = genuine_in(self.lineage, Chunk, record.value)
            generation = self.lineage.with_fingerprint(chunk.fingerprint) if chunk else None
            if chunk is None or generation is None:
                strangers.append(record)
                self._has_met_a_stranger |= stranger_in(self.lineage, Chunk, record.value) is not None
                continue
            if not generation.is_believed_for(chunk.period):
                continue
            parameters = generation.parameters
            # A genuine chunk can be copied into the wrong partition.
            if parameters.layout.partition_of(chunk.first_leaf) == partition:
                self._index(parameters, partition).add(chunk, record.offset)
                self._recent.put(
                    site.chunk_path(parameters.generation_id, chunk.period, chunk.first_leaf), record.value
                )
                self._head = None
                first_generation += [chunk] if parameters == self.parameters else []
        if first_generation:
            self._index(self.parameters, partition).wake()
            if self._cache:
                await asyncio.to_thread(self._cache.put, first_generation)
        return strangers

    def _whole_periods(self, parameters: Parameters) -> list[int]:
        whole = (
            self._index(parameters, each).whole_periods(len(parameters.layout.leaves(each)))
            for each in self._partitions
        )
        return sorted(set.intersection(*whole))

    def _rotation_facts(self) -> tuple[int, tuple[str, ...]]:
        steps = pairwise(self.lineage.generations)
        handed = [new.parameters for old, new in steps if not old.erased and self.feed.directories(new.parameters)]
        return len(self.lineage.records), tuple(parameters.generation_id for parameters in handed)

    def head(self) -> site.Head:
        if self._head is None:
            generations = [generation.parameters for generation in self.lineage.generations]
            periods = {each.generation_id: runs(self._whole_periods(each)) for each in generations}
            self._head = site.Head(self.parameters.id, periods, *self._rotation_facts())
        return self._head

    def newest_period(self) -> int | None:
        """The latest that is whole in every generation that is open in it."""
        periods = self.head().periods

        def has(generation: Generation, period: int) -> bool:
            return any(period in run for run in periods[generation.parameters.generation_id])

        lasts = sorted({run[-1] for held in periods.values() for run in held}, reverse=True)
        generations = self.lineage.generations
        return next((p for p in lasts if all(has(each, p) for each in generations if each.has_updates_for(p))), None)

    def index(self, parameters: Parameters, period: int, partition: int) -> list[int] | None:
        return self._index(parameters, partition).first_leaves(period, len(parameters.layout.leaves(partition)))

    async def chunk(self, parameters: Parameters, period: int, leaf: int) -> bytes | None:
        """The one that spans the leaf."""
        generation = self.lineage.with_fingerprint(parameters.fingerprint)
        if generation is None or not generation.is_believed_for(period):
            return None  # The shared cache may still have the thief's.
        partition = parameters.layout.partition_of(leaf)
        place = self._index(parameters, partition).locate(period, leaf)
        path = site.chunk_path(parameters.generation_id, period, place[0]) if place else ""
        if data := self._recent.get(path):
            return data
        async with self._fetching:
            shared = self._cache if parameters == self.parameters else None
            if data := self._recent.get(path):
                return data
            if shared and (data := await asyncio.to_thread(shared.get, period, leaf)):
                return data
            try:
                records = await self._bus.read(self._topic, partition, place[1], size=1) if place else []
            except OutOfRangeError:
                return None
        for record in records:  # Its neighbours came in the same batch, and are likely to be asked for too.
            if chunk := Chunk.genuine(record.value, parameters):
                self._recent.put(
                    site.chunk_path(parameters.generation_id, chunk.period, chunk.first_leaf), record.value
                )
        return self._recent.get(path)

    async def for_leaf(self, kind: Kind, new: Parameters, old_leaf: int) -> bytes | None:
        """A farewell holds no secret, so it is served after an erasure too."""
        is_offered = (
            new.generation_id in self.head().handovers if kind is Handover else self.feed.directories(new, kind)
        )
        if not is_offered:
            return None
        async with self._fetching:
            answer = await self.feed.for_leaf(kind, new, old_leaf)
        if isinstance(answer, Unknown):
            raise UnavailableError(answer.reason)
        return answer

    async def newest(self, leaf: int, periods: range, wait: float) -> bytes | None:
        """The first generation's chunk of the latest of `periods` that there is, waiting for one if need be."""
        partition, deadline = self.parameters.layout.partition_of(leaf), time.monotonic() + wait
        index = self._index(self.parameters, partition)
        while (found := index.newest(leaf, periods)) is None:
            cut_off = self._retries[partition].fault or not self._scans[partition].reached_end
            cached = await asyncio.to_thread(self._cache.periods, 2) if cut_off and self._cache else []
            for period in cached:
                if period in periods and (data := await self.chunk(self.parameters, period, leaf)):
                    return data
            if (remaining := deadline - time.monotonic()) <= 0:
                if cut_off and not cached:
                    raise UnavailableError("the relay is not up with the bus")
                return None
            await index.wait(leaf, periods, min(remaining, _CACHE_POLL) if cached else remaining)
        return await self.chunk(self.parameters, found, leaf)

    async def periods(self, leaf: int) -> list[int]:
        held = self._index(self.parameters, self.parameters.layout.partition_of(leaf)).periods(leaf)
        cached = await asyncio.to_thread(self._cache.periods) if self._cache else []
        return sorted({*held, *filter(self.lineage.generations[0].is_believed_for, cached)})
