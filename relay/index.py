"""Where on the topic each chunk lies. Only the chunks in recent use are kept in memory."""

import asyncio
from array import array
from bisect import bisect_right
from collections import OrderedDict

from keytide.schemas import limits
from keytide.schemas.chunk import Chunk

_CACHE_BYTES = 48 * limits.MIB


class _Period:
    """Parallel arrays by first leaf: a month of large updates is a million chunks."""

    def __init__(self) -> None:
        self.firsts, self.ends, self.offsets = array("q"), array("q"), array("q")
        self.covered = 0

    def find(self, leaf: int) -> int | None:
        position = bisect_right(self.firsts, leaf) - 1
        return position if position >= 0 and leaf < self.ends[position] else None


class PartitionIndex:
    def __init__(self) -> None:
        self._periods: dict[int, _Period] = {}
        self._newest_first: list[int] | None = []
        self._waiters: dict[asyncio.Future[None], tuple[int, range]] = {}

    def add(self, chunk: Chunk, offset: int) -> None:
        if chunk.period not in self._periods:
            self._periods[chunk.period], self._newest_first = _Period(), None
        period = self._periods[chunk.period]
        if (position := period.find(chunk.first_leaf)) is not None:
            period.offsets[position] = max(offset, period.offsets[position])  # The later copy lasts longer.
            return
        position = bisect_right(period.firsts, chunk.first_leaf)
        period.firsts.insert(position, chunk.first_leaf)
        period.ends.insert(position, chunk.end_leaf)
        period.offsets.insert(position, offset)
        period.covered += chunk.end_leaf - chunk.first_leaf

    def wake(self) -> None:
        """Wakes only those whose chunk has come. A large update comes in many parts."""
        for waiter, (leaf, periods) in self._waiters.items():
            if not waiter.done() and self.newest(leaf, periods) is not None:
                waiter.set_result(None)

    async def wait(self, leaf: int, periods: range, seconds: float) -> None:
        waiter = asyncio.get_running_loop().create_future()
        self._waiters[waiter] = (leaf, periods)
        try:
            await asyncio.wait([waiter], timeout=seconds)
        finally:
            del self._waiters[waiter]

    def locate(self, period: int, leaf: int) -> tuple[int, int] | None:
        """The chunk's first leaf and its offset."""
        entry = self._periods.get(period)
        position = entry.find(leaf) if entry else None
        return None if entry is None or position is None else (entry.firsts[position], entry.offsets[position])

    def newest(self, leaf: int, periods: range) -> int | None:
        if self._newest_first is None:
            self._newest_first = sorted(self._periods, reverse=True)
        for period in self._newest_first:
            if period < periods.start:
                break
            if period in periods and self.locate(period, leaf):
                return period
        return None

    def periods(self, leaf: int) -> list[int]:
        return [period for period in self._periods if self.locate(period, leaf)]

    def whole_periods(self, leaves: int) -> set[int]:
        """Those whose chunks cover all of the partition's leaves."""
        return {number for number, period in self._periods.items() if period.covered >= leaves}

    def first_leaves(self, period: int, leaves: int) -> list[int] | None:
        entry = self._periods.get(period)
        return list(entry.firsts) if entry and entry.covered >= leaves else None

    def forget_before(self, offset: float) -> None:
        self._periods = {number: period for number, period in self._periods.items() if min(period.offsets) >= offset}
        self._newest_first = None

    def forget_periods_from(self, first: int) -> None:
        self._periods = {number: period for number, period in self._periods.items() if number < first}
        self._newest_first = None


class RecentFiles:
    """By their paths in the tree."""

    def __init__(self, most_bytes: int | None = None) -> None:
        self._most_bytes = most_bytes or _CACHE_BYTES
        self._files: OrderedDict[str, bytes] = OrderedDict()
        self._size = 0

    def get(self, path: str) -> bytes | None:
        if data := self._files.get(path):
            self._files.move_to_end(path)
        return data

    def put(self, path: str, data: bytes) -> None:
        if not self.get(path):
            self._files[path] = data
            self._size += len(data) + 300
        while self._size > self._most_bytes:
            self._size -= len(self._files.popitem(last=False)[1]) + 300
