"""Requests to a relay, a cache or a static host. What comes back is bounded, and otherwise unchecked.

A request ends on silence, and not for its length. Against a server that only trickles, there is a least rate.
Of the environment, only the proxy variables count.
"""

import asyncio
import random
import time
from base64 import b64encode
from collections.abc import Mapping
from urllib.parse import unquote, unquote_to_bytes

import aiohttp

from keytide.bus.http.answers import Answer, date_of, etag_in, has_relay_headers, is_page, retry_after
from keytide.network.proxies import proxy_for
from keytide.network.settings import Access, explain_connection
from keytide.reporting.errors import InputError, UnavailableError
from keytide.reporting.text import printable, redacted
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.proofs.token import MEMBERS_OF_HEADER

_SILENCE = 20
_PATIENCE = 30
"""Seconds that one request may spend on `Retry-After`."""
_ERROR_SIZE = 1024
_REDIRECTS = (301, 302, 303, 307, 308)
TOKEN_HEADER = "Keytide-Token"
"""For the relay's token, where a proxy's login takes up `Authorization`."""


class NoAnswerError(UnavailableError):
    """The server may have done the work all the same."""


@frozen
class _Request:
    path: str
    limit: int
    query: Mapping[str, int] | None
    body: bytes | None
    headers: Mapping[str, str] | None
    wait: float


def _login(url: str) -> dict[str, str]:
    """The address's user and password, as a header. In the address they could come back in an error."""
    start, length = url.index("://") + 3, len(url) - len(redacted(url))
    if not length:
        return {}
    user, _, password = url[start : start + length - 1].partition(":")
    return {"Authorization": "Basic " + b64encode(unquote_to_bytes(f"{user}:{password}")).decode()}


class HttpClient:
    def __init__(self, url: str, access: Access) -> None:
        self.url = redacted(url)
        try:
            self._proxy = proxy_for(self.url)
        except ValueError:
            raise InputError(f"{self.url} is not a valid address") from None
        self._shown_proxy = redacted(self._proxy) if self._proxy else None
        self._given, self._access = access, access.current()
        self._ssl = self._access.ssl_context() if url.startswith("https") or self._access.tls else None
        self._headers = {"Accept-Encoding": "gzip", **_login(url)}
        self._sessions: dict[asyncio.AbstractEventLoop, aiohttp.ClientSession] = {}
        self._not_before = 0.0
        self.last_missing: Answer | None = None
        """What the server last said of a file that `get` did not get."""
        self.lead = 0.0
        """Seconds by which the date of the last answer was ahead of this machine's clock."""

    def current_access(self) -> Access:
        """The pool keeps connections by their TLS context, so none with old certificates is used again."""
        if (access := self._given.current()) is not self._access:
            self._access, self._ssl = access, access.ssl_context() if self._ssl else None
        return self._access

    @property
    def has_login(self) -> bool:
        return "Authorization" in self._headers

    def _session(self) -> aiohttp.ClientSession:
        loop = asyncio.get_running_loop()
        if loop not in self._sessions:
            self._sessions[loop] = aiohttp.ClientSession(headers=self._headers, timeout=aiohttp.ClientTimeout())
        return self._sessions[loop]

    async def _read(self, response: aiohttp.ClientResponse, limit: int, deadline: asyncio.Timeout) -> bytes:
        body, loop = bytearray(), asyncio.get_running_loop()
        started = loop.time()
        deadline.reschedule(started + _SILENCE)
        async for block in response.content.iter_chunked(65536):
            body += block
            if (response.status != 200 or is_page(body)) and len(body) > _ERROR_SIZE:
                break
            if len(body) > limit:
                raise UnavailableError(f"{self.url} sent more than the limit of {limit:,} bytes")
            deadline.reschedule(_SILENCE + min(loop.time(), started + len(body) / limits.HTTP_LEAST_DOWNLOAD_RATE))
        return bytes(body)

    async def _ask(self, request: _Request) -> tuple[Answer, float | None]:
        """With the pause that the server asks for."""
        self.current_access()
        # The kernel takes a whole upload at once, so its progress cannot be seen from here.
        first_byte = _SILENCE + request.wait + len(request.body or b"") / limits.HTTP_LEAST_UPLOAD_RATE
        method = "GET" if request.body is None else "POST"
        # aiohttp keeps `Authorization` from another origin, but would pass this header on.
        may_follow = TOKEN_HEADER not in (request.headers or {})
        async with (
            asyncio.timeout(first_byte) as deadline,
            self._session().request(
                method,
                f"{self.url}/{request.path}",
                params=request.query,
                data=request.body,
                headers=request.headers,
                ssl=self._ssl or True,
                proxy=self._proxy,
                allow_redirects=may_follow,
            ) as response,
        ):
            if not may_follow and response.status in _REDIRECTS:
                target = redacted(response.headers.get("Location", "").partition("?")[0])
                raise InputError(
                    f"{self.url} redirects ({response.status}) to "
                    f"{printable(target.removesuffix(f'/{request.path}')[:200])}, and the token is not sent on "
                    "through a redirect; give the address that it leads to"
                )
            place = redacted(str(response.url.with_query(None))) if response.history else None
            if response.method != method:
                place = (place or "").removesuffix(f"/{request.path}")
                raise InputError(
                    f"{self.url} redirects ({response.history[0].status}) to {printable(place)}, which turns a "
                    "message into a mere request; give the address that it leads to"
                )
            self.lead = (date_of(response.headers) or time.time()) - time.time()
            body = await self._read(response, request.limit, deadline)
            server, is_marked = response.headers.get("Server", ""), has_relay_headers(response.headers)
            group = unquote(response.headers.get(MEMBERS_OF_HEADER, "")) or None
            etag = etag_in(response.headers)
            answer = Answer(response.status, body, server, place, self._shown_proxy, is_marked, group, etag)
            return answer, retry_after(response.headers)

    def _unreached(self, error: Exception) -> NoAnswerError:
        match error:
            case aiohttp.ClientProxyConnectionError():
                return NoAnswerError(f"cannot connect to the proxy {self._shown_proxy}: {explain_connection(error)}")
            case aiohttp.ClientHttpProxyError():
                return NoAnswerError(f"the proxy {self._shown_proxy} answered {error.status} for {self.url}")
            case aiohttp.TooManyRedirects():
                cause = "it redirects without end"
            case TimeoutError():
                cause = f"it was silent for {_SILENCE} s, or only trickles"
            case _:
                cause = explain_connection(error)
        way = f" through the proxy {self._shown_proxy}" if self._proxy else ""
        return NoAnswerError(f"cannot reach the relay {self.url}{way}: {cause}")

    async def request(
        self,
        path: str,
        limit: int,
        query: Mapping[str, int] | None = None,
        *,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        wait: float = 0,
    ) -> Answer:
        """A POST if there is a body. `wait` is for how long the server may hold it back.

        It pauses when the server asks for that, and is then sent again. But a POST may have been stored in spite of
        a 503, so its caller gets that answer, and the pause comes before the next request.
        """
        request, give_up_at = _Request(path, limit, query, body, headers, wait), time.monotonic() + _PATIENCE
        while True:
            if self._not_before > give_up_at:
                raise UnavailableError(f"{self.url} is busy (429), and asks for a pause")
            await asyncio.sleep(self._not_before - time.monotonic())
            try:
                answer, pause = await self._ask(request)
            except (aiohttp.ClientError, TimeoutError, ValueError) as error:
                raise self._unreached(error) from None
            if answer.status != 429 and (answer.status != 503 or pause is None):
                return answer
            self._not_before = time.monotonic() + max(pause or 1, 0.2) * random.uniform(1, 1.2)
            if body is not None and answer.status == 503:
                return answer

    async def get(
        self, path: str, limit: int, query: Mapping[str, int] | None = None, *, wait: float = 0
    ) -> bytes | None:
        """None if the server has no such thing."""
        answer = await self.request(path, limit, query, wait=wait)
        if answer.is_missing:
            self.last_missing = answer
            return None
        if answer.status != 200:
            raise self.refusal(answer)
        return answer.body

    def refusal(self, answer: Answer) -> UnavailableError:
        if answer.status == 407:
            return UnavailableError(f"the proxy {answer.proxy or 'on the way'} answered 407; check its login")
        who = answer.author(self.url)
        login = "check the login in the address" if self.has_login else "a login goes in the address, before an @"
        return UnavailableError(f"{who} answered {answer.reason}" + (f"; {login}" if answer.status == 401 else ""))

    async def close(self) -> None:
        if session := self._sessions.pop(asyncio.get_running_loop(), None):
            await session.close()
