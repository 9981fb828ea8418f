"""Follows every partition of the update topic, and finds the one chunk for a period and a leaf."""

import asyncio
import logging
import time
from typing import TYPE_CHECKING

from keytide.bus.base import Bus, OutOfRangeError
from keytide.bus.cursor import Cursor
from keytide.bus.newest_first import NewestFirst
from keytide.relay.index import PartitionIndex, RecentChunks
from keytide.reporting.errors import UnavailableError
from keytide.runtime.retry import Retry
from keytide.schemas import limits
from keytide.schemas.chunk import Chunk
from keytide.schemas.parameters import Parameters
from keytide.schemas.topics import Topics

if TYPE_CHECKING:
    from keytide.relay.shared_cache import SharedCache

log = logging.getLogger("keytide.relay")

_PRUNE_EVERY = 60
_CACHE_POLL = 2


class Store:
    def __init__(self, parameters: Parameters, bus: Bus, cache: "SharedCache | None") -> None:
        self.parameters = parameters
        self._bus, self._cache = bus, cache
        self._topic = Topics(parameters).updates
        self._indexes = [PartitionIndex() for _ in range(parameters.partitions)]
        self._scans = [NewestFirst(bus, self._topic, number, Cursor()) for number in range(parameters.partitions)]
        self._retries = [Retry(log) for _ in self._scans]
        self._recent = RecentChunks()
        self._fetching = asyncio.Semaphore(4)

    @property
    def fault(self) -> str | None:
        faults = [retry.fault for retry in self._retries if retry.fault]
        return faults[0] if faults else None if all(scan.reached_end for scan in self._scans) else "starting"

    def newest_period(self) -> int | None:
        """The latest that has come for the last leaf of every partition."""
        layout, any_period = self.parameters.layout, range(limits.LAST_SECOND)
        newest = [index.newest(layout.leaves(number)[-1], any_period) for number, index in enumerate(self._indexes)]
        return None if None in newest else min(filter(None, newest))

    async def follow(self, partition: int) -> None:
        index, scan, pruned_at = self._indexes[partition], self._scans[partition], time.monotonic()
        starts = scan.starts
        while True:
            async with self._retries[partition]():
                records, chunks = await scan.step(20), []
                if scan.starts != starts:  # The topic is new, and the old offsets mean nothing.
                    starts = scan.starts
                    index.forget_before(float("inf"))
                for record in records:
                    chunk = Chunk.genuine(record.value, self.parameters)
                    # A genuine chunk can be copied into the wrong partition.
                    if chunk and self.parameters.layout.partition_of(chunk.first_leaf) == partition:
                        index.add(chunk, record.offset)
                        self._recent.put(chunk.period, chunk.first_leaf, record.value)
                        chunks.append(chunk)
                if chunks:
                    index.wake()
                    if self._cache:
                        await asyncio.to_thread(self._cache.put, chunks)
                if time.monotonic() - pruned_at > _PRUNE_EVERY:
                    index.forget_before((await self._bus.bounds(self._topic, partition)).start)
                    pruned_at = time.monotonic()

    async def chunk(self, period: int, leaf: int) -> bytes | None:
        partition = self.parameters.layout.partition_of(leaf)
        place = self._indexes[partition].locate(period, leaf)
        if place and (data := self._recent.get(period, place[0])):
            return data
        async with self._fetching:
            if self._cache and (data := await asyncio.to_thread(self._cache.get, period, leaf)):
                return data
            try:
                records = await self._bus.read(self._topic, partition, place[1]) if place else []
            except OutOfRangeError:
                return None
        chunk = Chunk.genuine(records[0].value, self.parameters) if records else None
        if chunk and chunk.period == period and chunk.spans(leaf):
            self._recent.put(period, chunk.first_leaf, records[0].value)
            return records[0].value
        return None

    async def newest(self, leaf: int, periods: range, wait: float) -> bytes | None:
        """The chunk of the latest of `periods` that there is, waiting for one if need be."""
        partition, deadline = self.parameters.layout.partition_of(leaf), time.monotonic() + wait
        index = self._indexes[partition]
        while (found := index.newest(leaf, periods)) is None:
            cut_off = self._retries[partition].fault or not self._scans[partition].reached_end
            cached = await asyncio.to_thread(self._cache.periods, 2) if cut_off and self._cache else []
            for period in cached:
                if period in periods and (data := await self.chunk(period, leaf)):
                    return data
            if (remaining := deadline - time.monotonic()) <= 0:
                if cut_off and not cached:
                    raise UnavailableError("the relay is not up with the bus")
                return None
            await index.wait(leaf, periods, min(remaining, _CACHE_POLL) if cached else remaining)
        return await self.chunk(found, leaf)

    async def periods(self, leaf: int) -> list[int]:
        held = self._indexes[self.parameters.layout.partition_of(leaf)].periods(leaf)
        return sorted({*held, *(await asyncio.to_thread(self._cache.periods) if self._cache else ())})
