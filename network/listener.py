"""The HTTP server of the worker and the relay: with tight limits and no access log."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from typing import cast

from aiohttp import web
from aiohttp.typedefs import Handler

from keytide.network.connections import Connection, Guard
from keytide.network.hosts import host_and_port
from keytide.reporting.errors import InputError, UnavailableError, explain
from keytide.reporting.text import quoted
from keytide.schemas import limits

log = logging.getLogger("keytide.http")

# A malformed request is the client's fault, and anyone can send them by the million.
logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)

_BACKLOG = 64


def parse_listen(text: str) -> tuple[str, int]:
    """Without a host it is loopback."""
    match = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:]+)\]|([\w.-]*)):)?(\d{1,5})", text)
    if not match or int(match[3]) > 65535:
        raise InputError(f"{quoted(text)} is not an address to listen on; write HOST:PORT")
    return match[1] or match[2] or "127.0.0.1", int(match[3])


@web.middleware
async def _guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
    connection = request.transport.get_protocol() if request.transport else None
    if not isinstance(connection, Connection):
        raise web.HTTPBadRequest
    with connection.serving():
        if sum(len(name) + len(value) for name, value in request.raw_headers) > limits.HTTP_HEADERS:
            raise web.HTTPRequestHeaderFieldsTooLarge
        return await handler(request)


@asynccontextmanager
async def listening(
    routes: list[web.RouteDef], address: str, *, headers: Mapping[str, str] | None = None
) -> AsyncIterator[str]:
    """Serves while the block runs, and gives it the base URL. `headers` go on every answer that lacks them."""
    host, port = parse_listen(address)

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        for name, value in (headers or {}).items():
            response.headers.setdefault(name, value)

    application = web.Application(client_max_size=limits.BUS_RECORD_SIZE + 1, middlewares=[_guarded])
    application.add_routes(routes)
    application.on_response_prepare.append(add_headers)
    runner = web.AppRunner(
        application,
        access_log=None,
        handler_cancellation=True,
        shutdown_timeout=0.5,
        max_line_size=limits.HTTP_LINE,
        max_field_size=limits.HTTP_HEADER,
        max_headers=100,
        auto_decompress=False,
    )
    await runner.setup()
    async with AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        guard = Guard(cast(web.Server, runner.server))
        try:
            server = await asyncio.get_running_loop().create_server(guard, host, port, backlog=_BACKLOG)
        except OSError as error:
            raise UnavailableError(f"cannot listen on {address}: {explain(error)}; choose another --listen") from None
        stack.callback(server.close)
        for each in server.sockets:  # asyncio also takes its backlog for how many to accept before the guard sees any.
            with each.dup() as duplicate:
                duplicate.listen(4096)
        stack.callback(asyncio.create_task(guard.drop_the_overdue()).cancel)
        url = f"http://{host_and_port((host, server.sockets[0].getsockname()[1]))}"
        log.info("listening on %s", url)
        yield url
