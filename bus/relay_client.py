"""Asks a relay for a leaf's chunks, by the routes that every release of it has. They serve the first generation."""

import json

from keytide.bus.http_client import HttpClient
from keytide.network.settings import Access
from keytide.reporting.errors import UnavailableError
from keytide.schemas import limits
from keytide.schemas.parameters import Parameters


class RelayClient(HttpClient):
    def __init__(self, url: str, parameters: Parameters, access: Access) -> None:
        super().__init__(url, access)
        self._base = f"v1/{parameters.id}"

    async def chunk(self, period: int, leaf: int) -> bytes | None:
        return await self.get(f"{self._base}/chunks/{period}/{leaf}", limits.CHUNK_SIZE)

    async def newest(self, leaf: int, after: int | None, wait: float) -> bytes | None:
        """The newest chunk for the leaf, once there is one later than period `after`."""
        query = {"wait": int(wait)} | ({} if after is None else {"after": after})
        return await self.get(f"{self._base}/newest/{leaf}", limits.CHUNK_SIZE, query)

    async def periods(self, leaf: int) -> list[range]:
        body = await self.get(f"{self._base}/periods/{leaf}", limits.MIB)
        try:
            return [range(first, last + 1) for first, last in json.loads(body or b"")["periods"]]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise UnavailableError(f"{self.url} is neither a relay nor a site of this authority") from None
