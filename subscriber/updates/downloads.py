"""Gets periods from the tree of files in the cheapest way that the host offers: nodes, many chunks at once, or each."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

from keytide.bus.http.tree import SiteClient
from keytide.schemas import limits
from keytide.schemas.periods import runs
from keytide.subscriber.home.home import Home
from keytide.subscriber.updates.intake import Intake
from keytide.subscriber.updates.pacing import Pacing

T = TypeVar("T")
log = logging.getLogger("keytide.subscriber")

MOST_FAILURES = 16
_BATCH = 256
"""Checking is cheaper for many periods together."""
_BATCH_SECONDS = 0.5
_SHORTEST_SERIES = 3
_MOST_PERIODS_WITHOUT_NODES = 24


async def _all_or_first_fault(requests: Iterable[Awaitable[T]]) -> list[T]:
    values = []
    for outcome in await asyncio.gather(*requests, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        values.append(outcome)
    return values


def _down_to_a_multiple(periods: Iterator[int], size: int) -> list[int]:
    """So that devices ask for the same series, and a cache can share it."""
    first = next(periods, None)
    return [] if first is None else [first, *islice(periods, first % size)]


class Downloads:
    def __init__(self, home: Home, client: SiteClient) -> None:
        self._home, self._client, self._pacing = home, client, Pacing()
        self._has_series = self._has_node_series = True
        self._no_nodes_until, self._periods_without_nodes = -math.inf, 0

    def failed(self) -> None:
        """What the host seemed to lack may only have been out of order."""
        self._pacing.failed()
        self._has_series = self._has_node_series = True

    async def _chunks_of(self, intake: Intake, periods: range) -> list[bytes]:
        parameters, leaf = intake.key.parameters, intake.key.leaf
        if self._has_series and len(periods) >= _SHORTEST_SERIES:
            if found := await self._client.chunks(parameters, periods, leaf):
                return list(found)
            self._has_series = False
        values = []
        for start in range(0, len(periods), self._pacing.at_once):
            some = periods[start : start + self._pacing.at_once]
            values += await _all_or_first_fault(self._client.chunk(parameters, period, leaf) for period in some)
        return [value for value in values if value]

    def _next_round(self, periods: Iterator[int]) -> list[int]:
        """A series grows faster than the requests at once, since a slow link only makes it late."""
        at_once = self._pacing.at_once
        size = min(limits.SERIES_PERIODS, at_once * at_once // 4)
        return (
            _down_to_a_multiple(periods, size)
            if self._has_series and size >= at_once
            else list(islice(periods, at_once))
        )

    async def _by_chunks(self, intake: Intake, periods: Iterator[int]) -> list[int]:
        """On a slow link it ends early, so that polling goes on."""
        asked, values, in_vain = list[int](), list[bytes](), 0
        deadline = time.monotonic() + _BATCH_SECONDS
        while some := self._next_round(periods):
            started, found = time.monotonic(), list[bytes]()
            parts = runs(sorted(some))
            for start in range(0, len(parts), self._pacing.at_once):
                requests = (self._chunks_of(intake, run) for run in parts[start : start + self._pacing.at_once])
                found += [value for each in await _all_or_first_fault(requests) for value in each]
            self._pacing.took(min(len(some), self._pacing.at_once), time.monotonic() - started)
            asked += some
            values += found
            in_vain = 0 if found else in_vain + len(some)
            if len(asked) >= _BATCH or in_vain >= MOST_FAILURES or (found and time.monotonic() > deadline):
                break
        await asyncio.to_thread(intake.take, values)
        return asked

    async def _vectors(self, intake: Intake, periods: range, node: int) -> dict[int, bytes]:
        parameters = intake.key.parameters
        if self._has_node_series and len(periods) > 1:
            if found := await self._client.nodes(parameters, periods, node):
                return dict(zip(periods, found, strict=True))
            self._has_node_series = False
        vectors = {}
        for period in reversed(periods):
            if not (found := await self._client.nodes(parameters, range(period, period + 1), node)):
                break  # A site has no file for a node that is not in the cover.
            vectors[period] = found[0]
        return vectors

    async def _try_node(self, intake: Intake, periods: Sequence[int], node: int) -> None:
        for run in reversed(runs(sorted(periods))):
            vectors = await self._vectors(intake, run, node)
            await asyncio.to_thread(intake.take_nodes, node, {period: data for period, data in vectors.items() if data})

    def _note_if_it_serves_no_nodes(self, intake: Intake, period: int, tried: set[int]) -> None:
        """The chunk has a node that the host has not given. It is asked for none, for longer each time."""
        if any(each.slot == intake.slot and each.node in tried for each in self._home.nodes(period)):
            if not self._periods_without_nodes:
                log.warning("%s gives no valid single nodes, so whole chunks are fetched", self._client.url)
            self._periods_without_nodes = min(_MOST_PERIODS_WITHOUT_NODES, 2 * self._periods_without_nodes + 1)
            pause = (self._periods_without_nodes - 0.5) * intake.key.parameters.period_length
            self._no_nodes_until = time.monotonic() + pause

    async def _by_nodes(self, intake: Intake, periods: Iterator[int]) -> list[int]:
        """Where the node of a neighbouring period fails, the chunk gives the right one, or proves a revocation."""
        asked, tried = _down_to_a_multiple(periods, limits.SERIES_PERIODS), set[int]()
        left = list(asked)
        while left := self._home.lacking(left, intake.slot):
            node = self._home.updates.node_near(intake.slot, left[0])
            if node is not None and node not in tried and time.monotonic() >= self._no_nodes_until:
                tried.add(node)
                await self._try_node(intake, left, node)
                continue
            period = left.pop(0)
            await self._by_chunks(intake, iter([period]))
            self._note_if_it_serves_no_nodes(intake, period, tried)
            if time.monotonic() < self._no_nodes_until:
                rest = iter(left)
                while await self._by_chunks(intake, rest):
                    pass
                break
        return asked

    async def fetch(self, intake: Intake, periods: Iterator[int]) -> list[int]:
        """Takes some of the periods, which come newest first. Returns those that it has asked for."""
        if self._home.choices.is_metered and time.monotonic() >= self._no_nodes_until:
            return await self._by_nodes(intake, periods)
        return await self._by_chunks(intake, periods)
