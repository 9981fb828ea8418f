"""Mail over HTTP. The relay sees ciphertexts and addresses, as Kafka does.

All that decides an answer is in the path, since some caches go by that alone. The routes with a query are for released
clients.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace

from aiohttp import web

from keytide.bus.base import OutOfRangeError, TooLargeError
from keytide.network.listener import read_body, shared_response
from keytide.relay.admission import MessageLimits, Rates
from keytide.relay.answers import needing_the_bus, number
from keytide.relay.mailboxes import Mailboxes, Question
from keytide.relay.monitor import Traffic
from keytide.relay.store import Store
from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.mail.message import Message, message_id
from keytide.schemas.periods import format_time

_CLOCKS_WITHIN = 300
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": "Authorization, Content-Type, Keytide-Token",
    "Access-Control-Max-Age": "86400",
}


class MailRoutes:
    """With `taking` None, it only hands mail out."""

    def __init__(self, store: Store, mailboxes: Mailboxes, traffic: Traffic, taking: MessageLimits | None) -> None:
        self._store, self._mailboxes, self._traffic, self._taking = store, mailboxes, traffic, taking
        self._rates = Rates(taking.rate if taking else 1)

    def routes(self) -> list[web.RouteDef]:
        path = f"/v1/{self._store.parameters.id}/messages/{{mailbox}}"
        posting = path + "/at/{time}/{now}"
        return [
            web.get(path + "/bounds", self._bounds),
            web.get(path + "/from/{offset}/{size}/{wait}", self._page),
            web.get(path + "/digest/{offset}", self._digests),
            web.post(posting, self._post),
            web.get(path, self._get_by_query),
            web.post(path, self._post),
            web.options(path, self._preflight),
            web.options(path + "/{rest:.*}", self._preflight),
        ]

    async def _preflight(self, _: web.Request) -> web.Response:
        return web.Response(status=204, headers=_PREFLIGHT)

    def _mailbox(self, request: web.Request) -> int:
        most = max(generation.parameters.mailboxes for generation in self._store.lineage.generations)
        return number(request.match_info["mailbox"], "the mailbox", most)

    async def _bounds(self, request: web.Request, *, is_repeated: bool = True) -> web.Response:
        mailbox = self._mailbox(request)
        with needing_the_bus():
            page = await self._mailboxes.bounds(mailbox)
        self._traffic.count("mail")
        return web.Response(body=(replace(page, mailbox=mailbox) if is_repeated else page).encode())

    async def _answer(self, request: web.Request, given: Mapping[str, str], *, is_repeated: bool) -> web.StreamResponse:
        wait = number(given.get("wait", "0"), "wait", limits.HTTP_WAIT)
        size = number(given.get("size", str(limits.MIB)), "size", limits.MIB)
        question = Question(self._mailbox(request), number(given["offset"], "offset", 2**62), size, is_repeated)
        with needing_the_bus():
            try:
                page = await self._mailboxes.page(question, wait)
            except OutOfRangeError:
                raise web.HTTPRequestRangeNotSatisfiable(text="the mailbox does not hold that offset\n") from None
        self._traffic.count("mail")
        return await shared_response(request, page)

    async def _page(self, request: web.Request) -> web.StreamResponse:
        return await self._answer(request, request.match_info, is_repeated=True)

    async def _digests(self, request: web.Request) -> web.Response:
        mailbox, offset = self._mailbox(request), number(request.match_info["offset"], "offset", 2**62)
        with needing_the_bus():
            digests = await self._mailboxes.digests(mailbox, offset)
        self._traffic.count("mail")
        return web.Response(body=digests)

    async def _get_by_query(self, request: web.Request) -> web.StreamResponse:
        if "offset" in request.query:
            return await self._answer(request, request.query, is_repeated=False)
        number(request.query.get("wait", "0"), "wait", limits.HTTP_WAIT)
        return await self._bounds(request, is_repeated=False)

    def _admit(self, request: web.Request) -> None:
        """Before the body is read."""
        taking, size = self._taking, request.content_length
        if taking is None:
            raise web.HTTPForbidden(text="this relay takes no messages; it was started without --accept-messages\n")
        # A proxy's login may have taken the usual header.
        offered = (request.headers.get("Authorization", ""), f"Bearer {request.headers.get('Keytide-Token', '')}")
        if not any(map(taking.allows, offered)):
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

    def _time_of(self, request: web.Request, began: float) -> float:
        """The record's. It is held against the time when the request `began`, since a body can take minutes."""
        given, most = {**request.query, **request.match_info}, limits.LAST_SECOND * 1000
        sent = number(given.get("time", ""), "time, in milliseconds,", most) / 1000
        clock = number(request.match_info["now"], "now", most) / 1000 if "now" in request.match_info else sent
        if abs(clock - began) > _CLOCKS_WITHIN:
            text = f"the sender's clock says {format_time(clock)}, and the relay's {format_time(began)}\n"
            raise web.HTTPConflict(text=text)
        if not -_CLOCKS_WITHIN <= clock - sent <= limits.POSTED_LATE:
            raise web.HTTPBadRequest(text="a message is posted within a day of the time at which it was made\n")
        return sent

    def _check(self, data: bytes, sent: float) -> None:
        message, lineage = Message.decode(data), self._store.lineage
        message.check_points_are_encoded()
        if message.scheme not in [generation.parameters.scheme for generation in lineage.generations]:
            raise InputError("the message is of a scheme that this authority does not use")
        last = lineage.base.schedule.period_at(sent + limits.DATED_AHEAD)
        if message.shown_period is not None and not lineage.base.first_period <= message.shown_period <= last:
            raise InputError("the message is dated before the authority began, or over 366 days ahead")

    async def _post(self, request: web.Request) -> web.Response:
        self._admit(request)
        mailbox, began = self._mailbox(request), time.time()
        data = await read_body(request)
        sent = self._time_of(request, began)
        try:
            self._check(data, sent)
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        with needing_the_bus():
            try:
                await self._mailboxes.post(mailbox, data, sent)
            except TooLargeError:
                text = "the bus behind this relay takes no message of that size; see `keytide topics --check`\n"
                raise web.HTTPRequestEntityTooLarge(len(data) - 1, len(data), text=text) from None
        self._traffic.count("message")
        return web.Response(status=201, text=f"{message_id(data)}\n")
