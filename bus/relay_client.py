"""Asks a relay for chunks. What comes back is unchecked bytes, as from any bus."""

import json
from base64 import b64encode
from typing import Any
from urllib.parse import unquote_to_bytes

import aiohttp

from keytide.network.settings import Access, explain_connection
from keytide.reporting.errors import UnavailableError
from keytide.reporting.text import redacted
from keytide.schemas import limits
from keytide.schemas.parameters import Parameters


def _login(url: str) -> dict[str, str]:
    """The address's user and password, as a header. In the address they could come back in an error."""
    start, length = url.index("://") + 3, len(url) - len(redacted(url))
    if not length:
        return {}
    user, _, password = url[start : start + length - 1].partition(":")
    return {"Authorization": "Basic " + b64encode(unquote_to_bytes(f"{user}:{password}")).decode()}


class RelayClient:
    def __init__(self, url: str, parameters: Parameters, access: Access) -> None:
        self.url = redacted(url)
        self._base = f"{self.url}/v1/{parameters.id}"
        headers = {"Accept-Encoding": "identity", **_login(url)}
        connector = aiohttp.TCPConnector(ssl=access.ssl_context() if url.startswith("https") else True)
        self._session = aiohttp.ClientSession(
            connector=connector, trust_env=True, auto_decompress=False, headers=headers
        )

    async def _get(self, path: str, limit: int, wait: float = 0, **query: Any) -> bytes | None:
        """None if the relay has no such thing."""
        timeout = aiohttp.ClientTimeout(total=10 + wait)
        if wait:
            query["wait"] = int(wait)
        try:
            async with self._session.get(self._base + path, params=query, timeout=timeout) as response:
                if response.status in (204, 404):
                    return None
                if response.status != 200:
                    raise UnavailableError(f"the relay {self.url} answered {response.status}")
                body = bytearray()
                async for block in response.content.iter_any():
                    body += block
                    if len(body) > limit:
                        raise UnavailableError(f"the relay {self.url} sent more than the limit of {limit:,} bytes")
                return bytes(body)
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            raise UnavailableError(f"cannot reach the relay {self.url}: {explain_connection(error)}") from None

    async def chunk(self, period: int, leaf: int) -> bytes | None:
        return await self._get(f"/chunks/{period}/{leaf}", limits.CHUNK_SIZE)

    async def newest(self, leaf: int, after: int | None, wait: float) -> bytes | None:
        """The newest chunk for the leaf, once there is one later than period `after`."""
        return await self._get(
            f"/newest/{leaf}", limits.CHUNK_SIZE, wait, **({} if after is None else {"after": after})
        )

    async def periods(self, leaf: int) -> list[range]:
        body = await self._get(f"/periods/{leaf}", limits.MIB)
        try:
            return [range(first, last + 1) for first, last in json.loads(body or b"")["periods"]]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise UnavailableError(f"{self.url} is not a relay for this authority") from None

    async def close(self) -> None:
        await self._session.close()
