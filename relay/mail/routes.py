"""Mail over HTTP. The relay sees ciphertexts and addresses, as Kafka does."""

import math
import time
from typing import TYPE_CHECKING

from aiohttp import web

from keytide.bus.base import TooLargeError
from keytide.network.listener import read_body
from keytide.relay.admission import MessageLimits, Rates
from keytide.relay.answers import needing_the_bus, number
from keytide.relay.mail.mailboxes import Mailboxes
from keytide.relay.mail.page_routes import PageRoutes
from keytide.relay.monitor import Traffic
from keytide.relay.store import Store
from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.mail.message import Message, message_id
from keytide.schemas.periods import format_time
from keytide.schemas.proofs.token import MEMBER_HEADER, post_digest

if TYPE_CHECKING:
    from keytide.relay.mail.members import Members

_CLOCKS_WITHIN = 300
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": f"Authorization, Content-Type, Keytide-Token, {MEMBER_HEADER}",
    "Access-Control-Max-Age": "86400",
}


class MailRoutes:
    """With `taking` None, it only hands mail out."""

    def __init__(
        self,
        store: Store,
        mailboxes: Mailboxes,
        traffic: Traffic,
        taking: MessageLimits | None,
        members: "Members | None" = None,
    ) -> None:
        self._store, self._mailboxes, self._traffic = store, mailboxes, traffic
        self._taking, self._members, self._rates = taking, members, Rates(taking.rate if taking else 1)
        self._pages = PageRoutes(mailboxes, self._last_mailbox, lambda: traffic.count("mail"))

    def routes(self) -> list[web.RouteDef]:
        topic_path = f"/v1/{self._store.parameters.id}/messages"
        path = topic_path + "/{mailbox}"
        return [
            *self._pages.routes(topic_path),
            web.post(path, self._post),
            web.options(path, self._preflight),
            web.post(path + "/at/{time}/{now}", self._post),
            web.options(path + "/{rest:.*}", self._preflight),
        ]

    async def _preflight(self, _: web.Request) -> web.Response:
        return web.Response(status=204, headers=_PREFLIGHT)

    def _last_mailbox(self) -> int:
        return max(generation.parameters.mailboxes for generation in self._store.lineage.generations)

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
        mailbox, began = self._pages.mailbox(request), time.time()
        offered = self._members.offered_in(request) if self._members else None
        data = await read_body(request)
        sent = self._time_of(request, began)
        try:
            self._check(data, sent)
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        if self._members and offered:
            await self._members.require_true(*offered, post_digest(mailbox, round(sent * 1000), data))
        with needing_the_bus():
            try:
                await self._mailboxes.post(mailbox, data, sent)
            except TooLargeError:
                text = "the bus behind this relay takes no message of that size; see `keytide topics --check`\n"
                raise web.HTTPRequestEntityTooLarge(len(data) - 1, len(data), text=text) from None
        self._traffic.count("message")
        return web.Response(status=201, text=f"{message_id(data)}\n")
