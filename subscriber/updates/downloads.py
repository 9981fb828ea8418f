"""Gets periods from the tree of files in the cheapest way that the host offers: nodes, many chunks at once, or each."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Iterable, Iterator, Sequence
from itertools import groupby, islice
from typing import TypeGuard, TypeVar

from keytide.bus.http.tree import Series, SiteClient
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
_TRIES_AT_SERIES = 3
"""For one backlog, while the host is out of order."""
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


def _as_series(periods: Iterable[int]) -> list[range]:
    """A relay gives none that leaves its block."""
    blocks = groupby(sorted(periods), lambda period: period // limits.SERIES_PERIODS)
    return [run for _, block in blocks for run in runs(block)]


class Downloads:
    def __init__(self, home: Home, client: SiteClient) -> None:
        self._home, self._client, self._pacing = home, client, Pacing()
        self._tries_at_series = _TRIES_AT_SERIES
        self._no_nodes_until, self._periods_without_nodes = -math.inf, 0

    def begin(self) -> None:
        """For each new backlog. What the host has seemed to lack may only have been out of order."""
        self._tries_at_series = _TRIES_AT_SERIES

    def failed(self) -> None:
        self._pacing.failed()

    def _is_usable(self, answer: Series) -> TypeGuard[tuple[bytes, ...]]:
        if not isinstance(answer, tuple):
            self._tries_at_series = 0 if answer is None else max(0, self._tries_at_series - 1)
        return isinstance(answer, tuple)

    def _still_wanted(self, intake: Intake, periods: Iterable[int]) -> list[int]:
        oldest = self._home.holdings().oldest_kept
        return self._home.lacking([period for period in periods if period >= oldest], intake.slot)

    async def _each_chunk(self, intake: Intake, periods: Sequence[int]) -> list[bytes]:
        parameters, leaf, at_once, values = intake.key.parameters, intake.key.leaf, self._pacing.at_once, []
        for start in range(0, len(periods), at_once):
            some = periods[start : start + at_once]
            values += await _all_or_first_fault(self._client.chunk(parameters, period, leaf) for period in some)
        return [value for value in values if value]

    async def _chunks_of(self, intake: Intake, periods: Sequence[int], in_series: list[int]) -> list[bytes]:
        """It adds to `in_series` the periods that it has not asked for one by one."""
        values, singles = list[bytes](), list[int]()
        for run in _as_series(periods):
            if self._tries_at_series and len(run) >= _SHORTEST_SERIES:
                answer = await self._client.chunks(intake.key.parameters, run, intake.key.leaf)
                if self._is_usable(answer):
                    values += answer
                    in_series += run
                    continue
            singles += run
        return values + await self._each_chunk(intake, singles[::-1])

    def _next_round(self, periods: Iterator[int]) -> list[int]:
        """A series grows faster than the requests at once, since a slow link only makes it late."""
        at_once = self._pacing.at_once
        size = min(limits.SERIES_PERIODS, 4 ** (at_once.bit_length() - 1) // 4)
        if self._tries_at_series and size >= at_once:
            return _down_to_a_multiple(periods, size)
        return list(islice(periods, at_once))

    async def _by_chunks(self, intake: Intake, periods: Iterator[int]) -> list[int]:
        """On a slow link it ends early, so that polling goes on."""
        asked, in_series, values, in_vain = list[int](), list[int](), list[bytes](), 0
        deadline = time.monotonic() + _BATCH_SECONDS
        while some := self._next_round(periods):
            started = time.monotonic()
            found = await self._chunks_of(intake, some, in_series)
            self._pacing.took(min(len(some), self._pacing.at_once), time.monotonic() - started)
            asked += some
            values += found
            in_vain = 0 if found else in_vain + len(some)
            if len(asked) >= _BATCH or in_vain >= MOST_FAILURES or (found and time.monotonic() > deadline):
                break
        await asyncio.to_thread(intake.take, values)
        if spoilt := self._still_wanted(intake, in_series):
            self._tries_at_series = 0
            await asyncio.to_thread(intake.take, await self._each_chunk(intake, spoilt))
        return asked

    async def _vectors(self, intake: Intake, periods: range, node: int) -> dict[int, bytes] | None:
        """None if the host is out of order."""
        parameters, vectors = intake.key.parameters, dict[int, bytes]()
        if self._tries_at_series and len(periods) > 1:
            answer = await self._client.nodes(parameters, periods, node)
            if self._is_usable(answer):
                return dict(zip(periods, answer, strict=True))
        for period in reversed(periods):
            answer = await self._client.nodes(parameters, range(period, period + 1), node)
            if not isinstance(answer, tuple):  # A site has no file for a node that is not in the cover.
                return vectors if vectors or answer is None else None
            vectors[period] = answer[0]
        return vectors

    async def _try_node(self, intake: Intake, periods: Sequence[int], node: int) -> bool:
        """Whether the host has answered."""
        for run in reversed(_as_series(periods)):
            if (vectors := await self._vectors(intake, run, node)) is None:
                return False
            await asyncio.to_thread(intake.take_nodes, node, {period: data for period, data in vectors.items() if data})
        if len(self._still_wanted(intake, periods)) < len(periods):
            self._periods_without_nodes = 0
        return True

    def _note_if_it_serves_no_nodes(self, intake: Intake, period: int, answered: dict[int, bool]) -> None:
        """The chunk has a node that the host has not given. It is asked for none, for longer each time."""
        if any(each.slot == intake.slot and answered.get(each.node) for each in self._home.nodes(period)):
            if not self._periods_without_nodes:
                cure = "a site needs `keytide export --nodes`, and a relay version 0.3"
                log.warning("%s gives no valid single nodes, so whole chunks are fetched; %s", self._client.url, cure)
            self._periods_without_nodes = min(_MOST_PERIODS_WITHOUT_NODES, 2 * self._periods_without_nodes + 1)
            pause = (self._periods_without_nodes - 0.5) * intake.key.parameters.period_length
            self._no_nodes_until = time.monotonic() + pause

    async def _by_nodes(self, intake: Intake, periods: Iterator[int]) -> list[int]:
        """Where the node of a neighbouring period fails, the chunk gives the right one, or proves a revocation."""
        asked, answered = _down_to_a_multiple(periods, limits.SERIES_PERIODS), dict[int, bool]()
        left = list(asked)
        while (left := self._still_wanted(intake, left)) and time.monotonic() >= self._no_nodes_until:
            node = self._home.updates.node_near(intake.slot, left[0])
            if node is not None and node not in answered:
                answered[node] = await self._try_node(intake, left, node)
                continue
            # The first period of a revocation is found by halving.
            period = left.pop(0 if self._home.revoked_from(intake.slot) is None else len(left) // 2)
            await self._by_chunks(intake, iter([period]))
            self._note_if_it_serves_no_nodes(intake, period, answered)
        rest = iter(left)
        while await self._by_chunks(intake, rest):
            pass
        return asked

    async def fetch(self, intake: Intake, periods: Iterator[int]) -> list[int]:
        """Takes some of the periods, which come newest first. Returns those that it has asked for."""
        if self._home.choices.is_metered and time.monotonic() >= self._no_nodes_until:
            return await self._by_nodes(intake, periods)
        return await self._by_chunks(intake, periods)
