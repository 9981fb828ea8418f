"""Requests to a relay, a cache or a static host. What comes back is bounded, and otherwise unchecked."""

import asyncio
import random
import time
from base64 import b64encode
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from urllib.parse import unquote_to_bytes

import aiohttp

from keytide.network.settings import Access, explain_connection
from keytide.reporting.errors import UnavailableError
from keytide.reporting.text import printable, redacted

_TIMEOUT = 10
_PATIENCE = 30
"""Seconds that one request may spend on `Retry-After`."""
_LONGEST_PAUSE = 3600
_ERROR_SIZE = 1024


@dataclass(frozen=True)
class Answer:
    status: int
    body: bytes
    is_page: bool
    """It is HTML, which some hosts send with any status for a file that they lack."""

    @property
    def is_missing(self) -> bool:
        """An object store says 403 for a missing file to those who may not list it."""
        return self.status in (204, 403, 404, 410) or (self.status == 200 and self.is_page)

    @property
    def reason(self) -> str:
        said = "" if self.is_page else printable(self.body[:300].decode(errors="replace").strip())
        return f"{self.status}: {said}" if said else str(self.status)


def _login(url: str) -> dict[str, str]:
    """The address's user and password, as a header. In the address they could come back in an error."""
    start, length = url.index("://") + 3, len(url) - len(redacted(url))
    if not length:
        return {}
    user, _, password = url[start : start + length - 1].partition(":")
    return {"Authorization": "Basic " + b64encode(unquote_to_bytes(f"{user}:{password}")).decode()}


def _is_page(body: bytearray) -> bool:
    """By its first sign, and not its type: hosts give files that they do not know any type."""
    return body[:256].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")


def _retry_after(headers: Mapping[str, str]) -> float | None:
    """A date is taken against the server's own, since this machine's clock may be wrong."""
    text = headers.get("Retry-After", "").strip()
    if text.isascii() and text.isdigit() and len(text) < 10:
        return min(int(text), _LONGEST_PAUSE)
    with suppress(ValueError, TypeError, KeyError):
        pause = parsedate_to_datetime(text) - parsedate_to_datetime(headers["Date"])
        return min(max(pause.total_seconds(), 0), _LONGEST_PAUSE)
    return None


class HttpClient:
    def __init__(self, url: str, access: Access) -> None:
        self.url = redacted(url)
        self._ssl = access.ssl_context() if url.startswith("https") else None
        self._headers = {"Accept-Encoding": "gzip", **_login(url)}
        self._sessions: dict[asyncio.AbstractEventLoop, aiohttp.ClientSession] = {}
        self._not_before = 0.0

    def _session(self) -> aiohttp.ClientSession:
        loop = asyncio.get_running_loop()
        if loop not in self._sessions:
            connector = aiohttp.TCPConnector(ssl=self._ssl or True)
            self._sessions[loop] = aiohttp.ClientSession(connector=connector, trust_env=True, headers=self._headers)
        return self._sessions[loop]

    async def _read(self, response: aiohttp.ClientResponse, limit: int) -> Answer:
        body = bytearray()
        async for block in response.content.iter_chunked(65536):
            body += block
            if (response.status != 200 or _is_page(body)) and len(body) > _ERROR_SIZE:
                break
            if len(body) > limit:
                raise UnavailableError(f"the relay {self.url} sent more than the limit of {limit:,} bytes")
        return Answer(response.status, bytes(body), _is_page(body))

    async def request(
        self,
        path: str,
        limit: int,
        query: Mapping[str, int] | None = None,
        *,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Answer:
        """A POST if there is a body. It waits when the server asks for that, and is then sent again."""
        timeout = aiohttp.ClientTimeout(total=_TIMEOUT + (query or {}).get("wait", 0) + len(body or b"") / 20_000)
        give_up_at, method = time.monotonic() + _PATIENCE, "GET" if body is None else "POST"
        while True:
            if self._not_before > give_up_at:
                raise UnavailableError(f"the relay {self.url} is busy (429), and asks for a pause")
            await asyncio.sleep(self._not_before - time.monotonic())
            try:
                async with self._session().request(
                    method, f"{self.url}/{path}", params=query, data=body, headers=headers, timeout=timeout
                ) as response:
                    answer, pause = await self._read(response, limit), _retry_after(response.headers)
            except (aiohttp.ClientError, TimeoutError, ValueError) as error:
                raise UnavailableError(f"cannot reach the relay {self.url}: {explain_connection(error)}") from None
            if answer.status != 429 and (answer.status != 503 or pause is None):
                return answer
            self._not_before = time.monotonic() + max(pause or 1, 0.2) * random.uniform(1, 1.2)

    async def get(self, path: str, limit: int, query: Mapping[str, int] | None = None) -> bytes | None:
        """None if the server has no such thing."""
        answer = await self.request(path, limit, query)
        if answer.is_missing:
            return None
        if answer.status != 200:
            raise self.refusal(answer)
        return answer.body

    def refusal(self, answer: Answer) -> UnavailableError:
        return UnavailableError(f"the relay {self.url} answered {answer.reason}")

    async def close(self) -> None:
        if session := self._sessions.pop(asyncio.get_running_loop(), None):
            await session.close()
