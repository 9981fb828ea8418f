"""Commands and joins over HTTP. They are encrypted to the authority, so the relay sees no name."""

import asyncio
import math
import re
import time

from aiohttp import web

from keytide.bus.base import Bus
from keytide.network.clients import client_of
from keytide.network.listener import read_body
from keytide.relay.admission import CommandLimits, Rates
from keytide.relay.answers import needing_the_bus, not_up, number
from keytide.relay.commands.receipts import Receipts
from keytide.relay.mail.mailboxes import Mailboxes
from keytide.relay.monitor import Traffic
from keytide.relay.store import Store
from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.authority.commands import Command
from keytide.schemas.topics import Lane, Topics

_PREFLIGHT = {
    "Access-Control-Allow-Methods": "POST",
    "Access-Control-Allow-Headers": "Authorization, Content-Type",
    "Access-Control-Max-Age": "86400",
}


class CommandRoutes:
    """With `taking` None it refuses them all, and leaves their topics alone."""

    def __init__(self, store: Store, bus: Bus, traffic: Traffic, taking: CommandLimits | None) -> None:
        self._base, self._traffic, self._taking = f"/v1/{store.parameters.id}", traffic, taking
        self._receipts = Receipts(store, bus)
        # Each lane has its own allowance and its own writes, so that joins hold up no revocation.
        self._writers = [Mailboxes(bus, Topics(store.lineage).relayed) for _ in Lane]
        self._rates = [Rates(taking.rate if taking else 1) for _ in Lane]

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post(self._base + "/commands/{lane}", self._post),
            web.options(self._base + "/commands/{lane}", self._preflight),
            web.get(self._base + "/receipts/{command_id}/{wait}", self._receipt),
        ]

    async def run(self) -> None:
        if self._taking:
            await asyncio.gather(self._receipts.follow_forever(), *(each.write_forever() for each in self._writers))

    async def _preflight(self, _: web.Request) -> web.Response:
        return web.Response(status=204, headers=_PREFLIGHT)

    def _limits(self) -> CommandLimits:
        if self._taking is None:
            raise web.HTTPForbidden(text="this relay takes no commands or joins; start it with --accept-commands\n")
        return self._taking

    def _admit(self, request: web.Request, lane: int) -> None:
        """Before the body is read."""
        taking, size = self._limits(), request.content_length
        if size is None:
            raise web.HTTPLengthRequired(text="a command needs a Content-Length\n")
        if size > limits.COMMAND_SIZE:
            text = f"a command is at most {limits.COMMAND_SIZE:,} bytes\n"
            raise web.HTTPRequestEntityTooLarge(limits.COMMAND_SIZE, size, text=text)
        client = client_of(request.remote or "", request.headers.getall("X-Forwarded-For", []), taking.proxies)
        if pause := self._rates[lane].pause_for(client, size):
            text = f"this relay takes {taking.rate:g} commands a second from each client\n"
            raise web.HTTPTooManyRequests(text=text, headers={"Retry-After": str(math.ceil(pause))})

    async def _post(self, request: web.Request) -> web.Response:
        lane = number(request.match_info["lane"], "the lane", max(Lane))
        self._admit(request, lane)
        data = await read_body(request)
        try:
            Command.decode(data)
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        if self._receipts.is_cut_off:
            raise not_up()  # It would be carried out, and never be answered.
        with needing_the_bus():
            await self._writers[lane].post(lane, data, time.time())
        self._traffic.count("command")
        return web.Response(status=202, text="taken\n")

    async def _receipt(self, request: web.Request) -> web.Response:
        self._limits()
        if not re.fullmatch("[0-9a-f]{32}", command_id := request.match_info["command_id"]):
            raise web.HTTPBadRequest(text="a command's id is 32 hex digits\n")
        wait = number(request.match_info["wait"], "wait", limits.HTTP_WAIT)
        receipt = await self._receipts.of(bytes.fromhex(command_id), wait)
        if receipt is None:
            return web.Response(status=204)
        self._traffic.count("receipt")
        return web.Response(body=receipt)
