"""The relay's HTTP routes. A chunk never changes, so a CDN may keep it for ever. Nothing else is cached."""

import asyncio
import resource
from contextlib import AsyncExitStack, suppress

from aiohttp import web

from keytide.bus.opening import open_bus
from keytide.network.listener import listening
from keytide.network.settings import load_settings
from keytide.relay import monitor
from keytide.relay.store import Store
from keytide.reporting.errors import UnavailableError
from keytide.schemas import limits
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import runs
from keytide.storage.streams import StrPath

_IMMUTABLE = {"Cache-Control": "public, max-age=31536000, immutable"}
_NO_STORE = {"Cache-Control": "no-store"}
_MOST_RANGES = 10_000


def _number(text: str, name: str, most: int) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) <= most):
        raise web.HTTPBadRequest(text=f"{name} must be a whole number from 0 to {most}\n", headers=_NO_STORE)
    return int(text)


def _unavailable() -> web.HTTPException:
    return web.HTTPServiceUnavailable(text="the relay is not up with the bus\n", headers=_NO_STORE)


def routes(store: Store) -> list[web.RouteDef]:
    traffic = monitor.Traffic()

    def leaf(request: web.Request) -> int:
        return _number(request.match_info["leaf"], "the leaf", store.parameters.capacity - 1)

    async def chunk(request: web.Request) -> web.Response:
        period = _number(request.match_info["period"], "the period", limits.LAST_SECOND)
        try:
            data = await store.chunk(period, leaf(request))
        except UnavailableError:
            raise _unavailable() from None
        if data is None:
            raise web.HTTPNotFound(text="no such chunk is held\n", headers=_NO_STORE)
        traffic.count("chunk")
        return web.Response(body=data, headers=_IMMUTABLE)

    async def newest(request: web.Request) -> web.Response:
        first = _number(request.query["after"], "after", limits.LAST_SECOND) + 1 if "after" in request.query else 0
        wait = _number(request.query.get("wait", "0"), "wait", limits.HTTP_WAIT)
        try:
            data = await store.newest(leaf(request), range(first, limits.LAST_SECOND), wait)
        except UnavailableError:
            raise _unavailable() from None
        if data:
            traffic.count("chunk")
        return web.Response(body=data, status=200 if data else 204, headers=_NO_STORE)

    async def periods(request: web.Request) -> web.Response:
        found = runs(await store.periods(leaf(request)))[-_MOST_RANGES:]
        return web.json_response({"periods": [[run[0], run[-1]] for run in found]}, headers=_NO_STORE)

    base = f"/v1/{store.parameters.id}"
    return [
        web.get(base + "/chunks/{period}/{leaf}", chunk),
        web.get(base + "/newest/{leaf}", newest),
        web.get(base + "/periods/{leaf}", periods),
        *monitor.routes(store, traffic),
    ]


async def serve(params: StrPath, bus: StrPath, listen: str = "127.0.0.1:8080", cache: str | None = None) -> None:
    """Runs until it is cancelled. `cache` is a Redis that relays share."""
    parameters, shared = Parameters.load(params), None
    with suppress(ValueError, OSError):  # Each long poll holds a descriptor, and the soft limit is often 1024.
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    async with AsyncExitStack() as stack:
        source = open_bus(bus)
        stack.push_async_callback(source.close)
        if cache:
            from keytide.relay.shared_cache import SharedCache

            shared = SharedCache(cache, parameters, load_settings().redis)
            stack.callback(shared.close)
        store = Store(parameters, source, shared)
        await stack.enter_async_context(listening(routes(store), listen))
        async with asyncio.TaskGroup() as tasks:
            for partition in range(parameters.partitions):
                tasks.create_task(store.follow(partition))
