"""Mail over HTTP. The relay sees ciphertexts and addresses, as Kafka does."""

import math
import time

from aiohttp import web

from keytide.bus.base import OutOfRangeError
from keytide.relay.admission import MessageLimits, Rates
from keytide.relay.answers import needing_the_bus, number
from keytide.relay.mailboxes import Mailboxes
from keytide.relay.monitor import Traffic
from keytide.relay.store import Store
from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.message import Message, message_id
from keytide.schemas.periods import format_time

_CLOCKS_WITHIN = 300
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": "Authorization, Content-Type",
    "Access-Control-Max-Age": "86400",
}


class MailRoutes:
    """With `taking` None, it only hands mail out."""

    def __init__(self, store: Store, mailboxes: Mailboxes, traffic: Traffic, taking: MessageLimits | None) -> None:
        self._store, self._mailboxes, self._traffic, self._taking = store, mailboxes, traffic, taking
        self._rates = Rates(taking.rate if taking else 1)

    def routes(self) -> list[web.RouteDef]:
        path = f"/v1/{self._store.parameters.id}/messages/{{mailbox}}"
        return [web.get(path, self._get), web.post(path, self._post), web.options(path, self._preflight)]

    async def _preflight(self, _: web.Request) -> web.Response:
        return web.Response(status=204, headers=_PREFLIGHT)

    def _mailbox(self, request: web.Request) -> int:
        most = max(generation.parameters.mailboxes for generation in self._store.lineage.generations)
        return number(request.match_info["mailbox"], "the mailbox", most)

    async def _get(self, request: web.Request) -> web.Response:
        mailbox, query = self._mailbox(request), request.query
        wait = number(query.get("wait", "0"), "wait", limits.HTTP_WAIT)
        size = number(query.get("size", str(limits.MIB)), "size", limits.MIB)
        with needing_the_bus():
            try:
                if "offset" in query:
                    page = await self._mailboxes.page(mailbox, number(query["offset"], "offset", 2**62), wait, size)
                else:
                    page = await self._mailboxes.bounds(mailbox)
            except OutOfRangeError:
                raise web.HTTPRequestRangeNotSatisfiable(text="the mailbox does not hold that offset\n") from None
        self._traffic.count("mail")
        return web.Response(body=page.encode())

    def _admit(self, request: web.Request) -> None:
        """Before the body is read."""
        taking, size = self._taking, request.content_length
        if taking is None:
            raise web.HTTPForbidden(text="this relay takes no messages; it was started without --accept-messages\n")
        if not taking.allows(request.headers.get("Authorization", "")):
            text = "the relay's token is missing or wrong; it goes in KEYTIDE_RELAY_TOKEN\n"
            raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
        if size is None:
            raise web.HTTPLengthRequired(text="a message needs a Content-Length\n")
        if size > taking.size:
            raise web.HTTPRequestEntityTooLarge(
                taking.size, size, text=f"this relay takes at most {taking.size:,} bytes\n"
            )
        client = taking.client(request.remote or "", request.headers.getall("X-Forwarded-For", []))
        if pause := self._rates.pause_for(client, size):
            text = f"this relay takes {taking.rate:g} messages a second from each client\n"
            raise web.HTTPTooManyRequests(text=text, headers={"Retry-After": str(math.ceil(pause))})

    def _check(self, data: bytes, sent: float) -> None:
        message, lineage, now = Message.decode(data), self._store.lineage, time.time()
        message.check_points_are_encoded()
        if message.scheme not in [generation.parameters.scheme for generation in lineage.generations]:
            raise InputError("the message is of a scheme that this authority does not use")
        if abs(sent - now) > _CLOCKS_WITHIN:
            text = f"the sender's clock says {format_time(sent)}, and the relay's {format_time(now)}\n"
            raise web.HTTPConflict(text=text)
        last = lineage.base.schedule.period_at(sent + limits.DATED_AHEAD)
        if message.shown_period is not None and not lineage.base.first_period <= message.shown_period <= last:
            raise InputError("the message is dated before the authority began, or over 366 days ahead")

    async def _post(self, request: web.Request) -> web.Response:
        self._admit(request)
        mailbox = self._mailbox(request)
        sent = number(request.query.get("time", ""), "time, in milliseconds,", limits.LAST_SECOND * 1000) / 1000
        data = await request.read()
        try:
            self._check(data, sent)
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        with needing_the_bus():
            await self._mailboxes.post(mailbox, data, sent)
        self._traffic.count("message")
        return web.Response(status=201, text=f"{message_id(data)}\n")
