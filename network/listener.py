"""The HTTP server of the worker, the relay and the gate: with tight limits and no access log."""

import asyncio
import logging
import re
import resource
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, TypeVar, cast

from aiohttp import web

from keytide.network.connections import Connection, Guard
from keytide.network.hosts import host_and_port
from keytide.reporting.errors import InputError, UnavailableError, explain
from keytide.reporting.text import quoted
from keytide.schemas import limits

log = logging.getLogger("keytide.http")

# A malformed request is the client's fault, and anyone can send them by the million.
logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)

R = TypeVar("R", bound=web.BaseRequest)

_BACKLOG = 64
_SHUTDOWN_WITHIN = 0.5
_SERVER_SETTINGS: dict[str, Any] = {
    "access_log": None,
    "handler_cancellation": True,
    "max_line_size": limits.HTTP_LINE,
    "max_field_size": limits.HTTP_HEADER,
    "max_headers": 100,
    "auto_decompress": False,
}


def parse_listen(text: str) -> tuple[str, int]:
    """Without a host it is loopback."""
    match = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:]+)\]|([\w.-]*)):)?(\d{1,5})", text)
    if not match or int(match[3]) > 65535:
        raise InputError(f"{quoted(text)} is not an address to listen on; write HOST:PORT")
    return match[1] or match[2] or "127.0.0.1", int(match[3])


def raise_descriptor_limit() -> None:
    """Each request that waits holds a descriptor, and the soft limit is often 1024."""
    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _connection_of(request: web.BaseRequest) -> Connection:
    connection = request.transport.get_protocol() if request.transport else None
    if not isinstance(connection, Connection):
        raise web.HTTPBadRequest
    return connection


async def read_body(request: web.Request) -> bytes:
    """For a request whose `Content-Length` has been checked."""
    try:
        return await _connection_of(request).receive(request.content.iter_any())
    except TimeoutError:
        refusal = web.HTTPRequestTimeout(text="the body came too slowly\n")
        refusal.force_close()
        raise refusal from None


async def shared_response(request: web.Request, data: bytes) -> web.StreamResponse:
    """For bytes that thousands of clients may be sent at once."""
    if len(data) <= limits.KIB or request.method == "HEAD":
        return web.Response(body=data)
    response = web.StreamResponse()
    response.content_length = len(data)
    writer = await response.prepare(request)

    async def write(piece: memoryview) -> None:
        await response.write(piece)
        if writer:
            await writer.drain()

    await _connection_of(request).send(data, write)
    return response


@web.middleware
async def _guarded(request: R, handler: Callable[[R], Awaitable[web.StreamResponse]]) -> web.StreamResponse:
    connection = _connection_of(request)
    connection.begin_serving()
    try:
        if sum(map(len, chain.from_iterable(request.raw_headers))) > limits.HTTP_HEADERS:
            raise web.HTTPRequestHeaderFieldsTooLarge
        return await handler(request)
    finally:
        connection.end_serving()


async def _open_server(guard: Guard, host: str, port: int, *, is_alone: bool) -> asyncio.Server:
    """`[::]` takes IPv4 too, unless another address has been given for that."""
    loop = asyncio.get_running_loop()
    try:
        if host == "::" and is_alone and socket.has_dualstack_ipv6():
            both = socket.create_server((host, port), family=socket.AF_INET6, dualstack_ipv6=True)
            server = await loop.create_server(guard, sock=both, backlog=_BACKLOG)
        else:
            server = await loop.create_server(guard, host, port, backlog=_BACKLOG)
    except OSError as error:
        place = host_and_port((host, port))
        raise UnavailableError(f"cannot listen on {place}: {explain(error)}; choose another --listen") from None
    for each in server.sockets:  # asyncio also takes its backlog for how many to accept before the guard sees any.
        with each.dup() as duplicate:
            duplicate.listen(4096)
    return server


def listening(
    routes: list[web.RouteDef], address: str, *, headers: Mapping[str, str] | None = None
) -> AbstractAsyncContextManager[str]:
    """Serves while the block runs, and gives it the base URL. `headers` go on every answer that lacks them.

    `address` may be several, with commas between them.
    """

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        for name, value in (headers or {}).items():
            response.headers.setdefault(name, value)

    application = web.Application(client_max_size=limits.BUS_RECORD_SIZE + 1, middlewares=[_guarded])
    application.add_routes(routes)
    application.on_response_prepare.append(add_headers)
    return _running(web.AppRunner(application, shutdown_timeout=_SHUTDOWN_WITHIN, **_SERVER_SETTINGS), address)


def answering(
    handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]], address: str
) -> AbstractAsyncContextManager[str]:
    """Like `listening`, with one handler for every request, which saves the router's time."""
    server = web.Server(partial(_guarded, handler=handler), **_SERVER_SETTINGS)
    return _running(web.ServerRunner(server, shutdown_timeout=_SHUTDOWN_WITHIN), address)


@asynccontextmanager
async def _running(runner: web.BaseRunner, address: str) -> AsyncIterator[str]:
    places = list(dict.fromkeys(parse_listen(each.strip()) for each in address.split(",")))
    await runner.setup()
    async with AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        guard = Guard(cast(web.Server, runner.server))
        stack.callback(asyncio.create_task(guard.drop_the_overdue()).cancel)
        urls = []
        for host, port in places:
            server = await _open_server(guard, host, port, is_alone=[other for _, other in places].count(port) == 1)
            stack.callback(server.close)
            urls.append(f"http://{host_and_port((host, server.sockets[0].getsockname()[1]))}")
        log.info("listening on %s", " and ".join(urls))
        yield urls[0]
