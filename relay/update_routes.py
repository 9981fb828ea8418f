"""Updates over HTTP: as a tree of files that any cache can share, and by leaf, for devices of the first release."""

from aiohttp import web
from aiohttp.typedefs import Handler

from keytide.relay.answers import A_SECOND, FOR_EVER, needing_the_bus, not_held, not_up, number
from keytide.relay.monitor import Traffic
from keytide.relay.store import Store
from keytide.schemas import limits, site
from keytide.schemas.handover import Farewell, Handover
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import runs

_MOST_RANGES = 10_000


def _period(request: web.Request) -> int:
    return number(request.match_info["period"], "the period", limits.LAST_SECOND)


def tree_routes(store: Store, traffic: Traffic) -> list[web.RouteDef]:
    def generation(request: web.Request) -> Parameters:
        for each in store.lineage.generations:
            if each.parameters.generation_id == request.match_info["generation"]:
                return each.parameters
        raise not_held()

    def served(kind: str, data: bytes | None, headers: dict[str, str], content_type: str | None = None) -> web.Response:
        if data is None:
            raise not_held()
        traffic.count(kind)
        return web.Response(body=data, headers=headers, content_type=content_type)

    async def params(_: web.Request) -> web.Response:
        return served("parameters", store.lineage.to_text(), A_SECOND, "text/plain")

    def head_under(headers: dict[str, str]) -> Handler:
        async def head(_: web.Request) -> web.Response:
            if not store.is_up_with_the_bus:
                raise not_up(has_a_cache=store.has_a_cache)
            return served("head", store.head().encode(), headers, "application/json")

        return head

    async def index(request: web.Request) -> web.Response:
        partition = number(request.match_info["partition"], "the partition", store.parameters.partitions - 1)
        first_leaves = store.index(generation(request), _period(request), partition)
        return served("index", site.encode_index(first_leaves) if first_leaves else None, FOR_EVER, "application/json")

    async def chunk(request: web.Request) -> web.Response:
        parameters, period = generation(request), _period(request)
        leaf = number(request.match_info["leaf"], "the leaf", parameters.capacity - 1)
        if leaf not in (store.index(parameters, period, parameters.layout.partition_of(leaf)) or ()):
            raise not_held()
        with needing_the_bus():
            return served("chunk", await store.chunk(parameters, period, leaf), FOR_EVER)

    async def handover(request: web.Request) -> web.Response:
        leaf = number(request.match_info["leaf"], "the leaf", limits.CAPACITY - 1)
        kind = Farewell if request.match_info["kind"] == Farewell.KIND else Handover
        with needing_the_bus():
            return served(kind.KIND, await store.for_leaf(kind, generation(request), leaf), FOR_EVER)

    return [
        web.get(f"/{site.PARAMS}", params),
        web.get(f"/{site.HEAD}", head_under(A_SECOND)),
        web.get("/" + site.live_head_path(store.parameters.id, "{nonce:[0-9a-f]{16}}"), head_under({})),
        web.get(f"/{site.UPDATES}/{{generation}}/{{period}}/{{partition}}.json", index),
        web.get(f"/{site.UPDATES}/{{generation}}/{{period}}/{{leaf}}.chunk", chunk),
        web.get(f"/{site.HANDOVERS}/{{generation}}/{{leaf}}.{{kind:handover|farewell}}", handover),
    ]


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
