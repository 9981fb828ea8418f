"""The HTTP server of the worker and the relay: GET only, with tight limits and no access log."""

import logging
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from keytide.network.hosts import host_and_port
from keytide.reporting.errors import InputError, UnavailableError, explain
from keytide.reporting.text import quoted
from keytide.schemas import limits

log = logging.getLogger("keytide.http")

# A malformed request is the client's fault, and anyone can send them by the million.
logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)


def parse_listen(text: str) -> tuple[str, int]:
    """Without a host it is loopback."""
    match = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:]+)\]|([\w.-]*)):)?(\d{1,5})", text)
    if not match or int(match[3]) > 65535:
        raise InputError(f"{quoted(text)} is not an address to listen on; write HOST:PORT")
    return match[1] or match[2] or "127.0.0.1", int(match[3])


@asynccontextmanager
async def listening(routes: list[web.RouteDef], address: str) -> AsyncIterator[str]:
    """Serves while the block runs, and gives it the base URL."""
    host, port = parse_listen(address)
    application = web.Application(client_max_size=limits.KIB)
    application.add_routes(routes)
    runner = web.AppRunner(
        application,
        access_log=None,
        handler_cancellation=True,
        shutdown_timeout=0.5,
        keepalive_timeout=limits.HTTP_WAIT + 15,
        max_line_size=limits.HTTP_LINE,
        max_field_size=limits.HTTP_LINE,
        max_headers=64,
        auto_decompress=False,
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port, backlog=4096).start()
        except OSError as error:
            raise UnavailableError(f"cannot listen on {address}: {explain(error)}; choose another --listen") from None
        url = f"http://{host_and_port((host, runner.addresses[0][1]))}"
        log.info("listening on %s", url)
        yield url
    finally:
        await runner.cleanup()
