"""Single nodes for a device on a metered link, and many periods at once for one that is catching up.

All of it is cut from the chunks. An answer never changes, so a cache can keep it, and the same goes for "no such node".
"""

from collections.abc import Awaitable, Callable

from aiohttp import web

from keytide.relay.answers import FOR_EVER, generation_named, needing_the_bus, not_held, number
from keytide.relay.monitor import Traffic
from keytide.relay.store import Store
from keytide.schemas import limits, site
from keytide.schemas.chunk import Chunk
from keytide.schemas.parameters import Parameters
from keytide.scheme.tree import Tree


def _periods(request: web.Request) -> range:
    first, _, last = request.match_info["periods"].partition("-")
    periods = range(
        number(first, "a period", limits.LAST_SECOND), number(last or first, "a period", limits.LAST_SECOND) + 1
    )
    if not 1 <= len(periods) <= limits.SERIES_PERIODS:
        raise web.HTTPBadRequest(text=f"ask for 1 to {limits.SERIES_PERIODS} periods\n")
    return periods


class SeriesRoutes:
    def __init__(self, store: Store, traffic: Traffic) -> None:
        self._store, self._traffic = store, traffic

    def routes(self) -> list[web.RouteDef]:
        handlers: dict[str, Callable[[web.Request], Awaitable[web.Response]]]
        handlers = {"node": self._nodes, "indexes": self._indexes, "chunks": self._chunks}
        return [
            web.get(f"/{site.UPDATES}/{{generation}}/{{periods}}/{{number}}.{kind}", handler)
            for kind, handler in handlers.items()
        ]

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

    def _served(self, kind: str, items: list[bytes]) -> web.Response:
        if sum(len(item) + 8 for item in items) > limits.SERIES_SIZE - limits.KIB:
            raise not_held()
        self._traffic.count(kind)
        return web.Response(body=site.Series(tuple(items)).encode(), headers=FOR_EVER)

    async def _indexes(self, request: web.Request) -> web.Response:
        parameters = generation_named(self._store.lineage, request)
        partition = number(request.match_info["number"], "the partition", parameters.partitions - 1)
        indexes = self._first_leaves(parameters, _periods(request), partition)
        return self._served("index", list(map(site.encode_index, indexes)))

    async def _chunks(self, request: web.Request) -> web.Response:
        parameters, periods = generation_named(self._store.lineage, request), _periods(request)
        leaf = number(request.match_info["number"], "the leaf", parameters.capacity - 1)
        # Or there would be a file for each leaf, and no cache could share them.
        if not any(
            leaf in each for each in self._first_leaves(parameters, periods, parameters.layout.partition_of(leaf))
        ):
            raise not_held()
        return self._served("chunk", [await self._spanning(parameters, period, leaf) for period in periods])

    async def _nodes(self, request: web.Request) -> web.Response:
        parameters, vectors = generation_named(self._store.lineage, request), []
        if (node := number(request.match_info["number"], "the node", 2 * parameters.capacity - 1)) == 0:
            raise not_held()
        leaf = Tree(parameters.capacity).leaves(node).start
        for period in _periods(request):
            vectors.append(dict(Chunk.decode(await self._spanning(parameters, period, leaf)).nodes).get(node, b""))
        return self._served("node", vectors)
