"""Updates over HTTP: as a tree of files that any cache can share, and by leaf, for devices of the first release."""

from aiohttp import web

from keytide.relay.answers import A_SECOND, FOR_EVER, generation_named, needing_the_bus, not_held, not_up, number
from keytide.relay.monitor import Traffic
from keytide.relay.store import Store
from keytide.schemas import limits, site
from keytide.schemas.handover import Farewell, Handover
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import runs

_MOST_RANGES = 10_000


def _period(request: web.Request) -> int:
    return number(request.match_info["period"], "the period", limits.LAST_SECOND)


class TreeRoutes:
    def __init__(self, store: Store, traffic: Traffic) -> None:
        self._store, self._traffic = store, traffic

    def routes(self) -> list[web.RouteDef]:
        live_head = site.live_head_path(self._store.parameters.id, "{nonce:[0-9a-f]{16}}")
        return [
            web.get(f"/{site.PARAMS}", self._params),
            web.get(f"/{site.HEAD}", self._head),
            web.get(f"/{live_head}", self._head),
            web.get(f"/{site.UPDATES}/{{generation}}/{{period}}/{{partition}}.json", self._index),
            web.get(f"/{site.UPDATES}/{{generation}}/{{period}}/{{leaf}}.chunk", self._chunk),
            web.get(f"/{site.HANDOVERS}/{{generation}}/{{leaf}}.{{kind:handover|farewell}}", self._handover),
        ]

    def _generation(self, request: web.Request) -> Parameters:
        return generation_named(self._store.lineage, request)

    def _served(
        self, kind: str, data: bytes | None, headers: dict[str, str], content_type: str | None = None
    ) -> web.Response:
        if data is None:
            raise not_held()
        self._traffic.count(kind)
        return web.Response(body=data, headers=headers, content_type=content_type)

    async def _params(self, _: web.Request) -> web.Response:
        return self._served("parameters", self._store.lineage.to_text(), A_SECOND, "text/plain")

    async def _head(self, request: web.Request) -> web.Response:
        if not self._store.is_up_with_the_bus:
            raise not_up(has_a_cache=self._store.has_a_cache)
        headers = {} if "nonce" in request.match_info else A_SECOND
        return self._served("head", self._store.head().encode(), headers, "application/json")

    async def _index(self, request: web.Request) -> web.Response:
        partition = number(request.match_info["partition"], "the partition", self._store.parameters.partitions - 1)
        first_leaves = self._store.index(self._generation(request), _period(request), partition)
        index = site.encode_index(first_leaves) if first_leaves else None
        return self._served("index", index, FOR_EVER, "application/json")

    async def _chunk(self, request: web.Request) -> web.Response:
        parameters, period = self._generation(request), _period(request)
        leaf = number(request.match_info["leaf"], "the leaf", parameters.capacity - 1)
        if leaf not in (self._store.index(parameters, period, parameters.layout.partition_of(leaf)) or ()):
            raise not_held()
        with needing_the_bus():
            return self._served("chunk", await self._store.chunk(parameters, period, leaf), FOR_EVER)

    async def _handover(self, request: web.Request) -> web.Response:
        leaf = number(request.match_info["leaf"], "the leaf", limits.CAPACITY - 1)
        kind = Farewell if request.match_info["kind"] == Farewell.KIND else Handover
        with needing_the_bus():
            return self._served(kind.KIND, await self._store.for_leaf(kind, self._generation(request), leaf), FOR_EVER)


def leaf_routes(store: Store, traffic: Traffic) -> list[web.RouteDef]:
    def leaf(request: web.Request) -> int:
        return number(request.match_info["leaf"], "the leaf", store.parameters.capacity - 1)

    async def chunk(request: web.Request) -> web.Response:
        with needing_the_bus():
            data = await store.chunk(store.parameters, _period(request), leaf(request))
        if data is None:
            raise not_held()
        traffic.count("chunk")
        return web.Response(body=data, headers=FOR_EVER)

    async def newest(request: web.Request) -> web.Response:
        first = number(request.query["after"], "after", limits.LAST_SECOND) + 1 if "after" in request.query else 0
        if "first" in request.match_info:
            first = number(request.match_info["first"], "the period", limits.LAST_SECOND)
        wait = number({**request.query, **request.match_info}.get("wait", "0"), "wait", limits.HTTP_WAIT)
        with needing_the_bus():
            data = await store.newest(leaf(request), range(first, limits.LAST_SECOND), wait)
        if data is None:
            return web.Response(status=204)
        traffic.count("chunk")
        return web.Response(body=data)

    async def periods(request: web.Request) -> web.Response:
        found = runs(await store.periods(leaf(request)))[-_MOST_RANGES:]
        return web.json_response({"periods": [[run[0], run[-1]] for run in found]})

    base = f"/v1/{store.parameters.id}"
    return [
        web.get(base + "/chunks/{period}/{leaf}", chunk),
        web.get(base + "/newest/{leaf}", newest),
        web.get(base + "/newest/{leaf}/{first}/{wait}", newest),
        web.get(base + "/periods/{leaf}", periods),
    ]
