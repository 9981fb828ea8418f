"""Single nodes for a device on a metered link, and many periods at once for one that is catching up.

All of it is cut from the chunks. An answer never changes, so a cache can keep it, and the same goes for "no such node".
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import nullcontext

from aiohttp import web

from keytide.relay.answers import FOR_EVER, generation_named, needing_the_bus, not_held, number
from keytide.relay.index import RecentFiles
from keytide.relay.monitor import Traffic
from keytide.relay.store import Store
from keytide.schemas import limits, site
from keytide.schemas.chunk import Chunk
from keytide.schemas.parameters import Parameters
from keytide.scheme.tree import Tree

_KEPT_BYTES = 16 * limits.MIB
_CUT_AT_ONCE = 4
_NUMBER = "(?:0|[1-9][0-9]*)"


def _periods(request: web.Request) -> range:
    first, _, last = request.match_info["periods"].partition("-")
    start, end = (number(text, "a period", limits.LAST_SECOND) for text in (first, last or first))
    if end < start or start // limits.SERIES_PERIODS != end // limits.SERIES_PERIODS:
        raise web.HTTPBadRequest(text=f"ask for periods within one block of {limits.SERIES_PERIODS}\n")
    return range(start, end + 1)


class SeriesRoutes:
    def __init__(self, store: Store, traffic: Traffic) -> None:
        self._store, self._traffic = store, traffic
        self._recent, self._cutting = RecentFiles(_KEPT_BYTES), asyncio.Semaphore(_CUT_AT_ONCE)

    def routes(self) -> list[web.RouteDef]:
        handlers: dict[str, Callable[[web.Request], Awaitable[web.Response]]]
        handlers = {"node": self._nodes, "indexes": self._indexes, "chunks": self._chunks}
        # With no leading zeros, so that a file has one address.
        path = f"/{site.UPDATES}/{{generation}}/{{periods:{_NUMBER}(?:-{_NUMBER})?}}/{{number:{_NUMBER}}}"
        return [web.get(f"{path}.{kind}", handler) for kind, handler in handlers.items()]

    def _first_leaves(self, parameters: Parameters, periods: range, partition: int) -> list[list[int]]:
        found = [self._store.index(parameters, period, partition) for period in periods]
        if not all(found):
            raise not_held()
        return [each or [] for each in found]

    async def _spanning(self, parameters: Parameters, period: int, leaf: int) -> bytes:
        with needing_the_bus():
            data = await self._store.chunk(parameters, period, leaf)
        if data is None:
            raise not_held()
        return data

    async def _served(self, request: web.Request, kind: str, item: Callable[[int], Awaitable[bytes]]) -> web.Response:
        """All who ask for one series share one copy. Few are cut at a time, and a single node never waits."""
        periods = _periods(request)
        if (body := self._recent.get(request.path)) is None:
            async with self._cutting if len(periods) > 1 else nullcontext():
                body = self._recent.get(request.path) or site.Series(tuple([await item(t) for t in periods])).encode()
                self._recent.put(request.path, body)
        if len(body) > limits.SERIES_SIZE:
            raise not_held()
        self._traffic.count(kind)
        return web.Response(body=body, headers=FOR_EVER)

    async def _indexes(self, request: web.Request) -> web.Response:
        parameters, periods = generation_named(self._store.lineage, request), _periods(request)
        partition = number(request.match_info["number"], "the partition", parameters.partitions - 1)
        indexes = dict(zip(periods, self._first_leaves(parameters, periods, partition), strict=True))

        async def index(period: int) -> bytes:
            return site.encode_index(indexes[period])

        return await self._served(request, "index", index)

    async def _chunks(self, request: web.Request) -> web.Response:
        parameters = generation_named(self._store.lineage, request)
        leaf = number(request.match_info["number"], "the leaf", parameters.capacity - 1)
        indexes = self._first_leaves(parameters, _periods(request), parameters.layout.partition_of(leaf))
        if not any(leaf in each for each in indexes):
            raise not_held()  # Or there would be a file for each leaf, and no cache could share them.
        return await self._served(request, "chunk", lambda period: self._spanning(parameters, period, leaf))

    async def _nodes(self, request: web.Request) -> web.Response:
        parameters = generation_named(self._store.lineage, request)
        if (node := number(request.match_info["number"], "the node", 2 * parameters.capacity - 1)) == 0:
            raise not_held()
        leaf = Tree(parameters.capacity).leaves(node).start
        self._first_leaves(parameters, _periods(request), parameters.layout.partition_of(leaf))

        async def vector(period: int) -> bytes:
            return dict(Chunk.decode(await self._spanning(parameters, period, leaf)).nodes).get(node, b"")

        return await self._served(request, "node", vector)
