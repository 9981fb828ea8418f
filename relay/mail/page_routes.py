"""Reading a topic over HTTP, a page at a time: the mailboxes, and the events.

All that decides an answer is in the path, since some caches go by that alone. The route with a query is for released
clients.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

from aiohttp import web

from keytide.bus.base import OutOfRangeError
from keytide.network.listener import shared_response
from keytide.relay.answers import needing_the_bus, number
from keytide.relay.mail.mailboxes import Mailboxes, Question
from keytide.schemas import limits

_MOST_PLACES = 16


class PageRoutes:
    """`last_mailbox` gives the highest that there is, and `count` is called for each answer."""

    def __init__(self, mailboxes: Mailboxes, last_mailbox: Callable[[], int], count: Callable[[], None]) -> None:
        self._mailboxes, self._last_mailbox, self._count = mailboxes, last_mailbox, count

    def routes(self, topic_path: str) -> list[web.RouteDef]:
        path = topic_path + "/{mailbox}"
        return [
            web.get(topic_path + "/any/{places}/{wait}", self._news),
            web.get(path + "/bounds", self._bounds),
            web.get(path + "/from/{offset}/{size}/{wait}", self._page),
            web.get(path + "/digest/{offset}", self._digests),
            web.get(path, self._get_by_query),
        ]

    def mailbox(self, request: web.Request) -> int:
        return number(request.match_info["mailbox"], "the mailbox", self._last_mailbox())

    async def _bounds(self, request: web.Request, *, is_repeated: bool = True) -> web.Response:
        mailbox = self.mailbox(request)
        with needing_the_bus():
            page = await self._mailboxes.bounds(mailbox)
        self._count()
        return web.Response(body=(replace(page, mailbox=mailbox) if is_repeated else page).encode())

    async def _answer(self, request: web.Request, given: Mapping[str, str], *, is_repeated: bool) -> web.StreamResponse:
        wait = number(given.get("wait", "0"), "wait", limits.HTTP_WAIT)
        size = number(given.get("size", str(limits.MIB)), "size", limits.MIB)
        question = Question(self.mailbox(request), number(given["offset"], "offset", 2**62), size, is_repeated)
        with needing_the_bus():
            try:
                page = await self._mailboxes.page(question, wait)
            except OutOfRangeError:
                raise web.HTTPRequestRangeNotSatisfiable(text="the mailbox does not hold that offset\n") from None
        self._count()
        return await shared_response(request, page)

    async def _page(self, request: web.Request) -> web.StreamResponse:
        return await self._answer(request, request.match_info, is_repeated=True)

    def _offsets(self, places: str) -> dict[int, int]:
        """By mailbox, from a text such as `0-17,3-5`."""
        pairs = [place.partition("-") for place in places.split(",", _MOST_PLACES)]
        if len(pairs) > _MOST_PLACES:
            raise web.HTTPBadRequest(text=f"one request can wait on at most {_MOST_PLACES} mailboxes\n")
        last = self._last_mailbox()
        offsets = {number(each, "a mailbox", last): number(offset, "an offset", 2**62) for each, _, offset in pairs}
        if len(offsets) < len(pairs):
            raise web.HTTPBadRequest(text="a mailbox is listed twice\n")
        return offsets

    async def _news(self, request: web.Request) -> web.Response:
        places, wait = request.match_info["places"], number(request.match_info["wait"], "wait", limits.HTTP_WAIT)
        with needing_the_bus():
            news = await self._mailboxes.with_news(self._offsets(places), wait)
        self._count()
        return web.json_response({"places": places, "news": news})

    async def _digests(self, request: web.Request) -> web.Response:
        mailbox, offset = self.mailbox(request), number(request.match_info["offset"], "offset", 2**62)
        with needing_the_bus():
            digests = await self._mailboxes.digests(mailbox, offset)
        self._count()
        return web.Response(body=digests)

    async def _get_by_query(self, request: web.Request) -> web.StreamResponse:
        if "offset" in request.query:
            return await self._answer(request, request.query, is_repeated=False)
        number(request.query.get("wait", "0"), "wait", limits.HTTP_WAIT)
        return await self._bounds(request, is_repeated=False)
