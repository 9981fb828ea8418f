"""Asks a relay for a leaf's chunks, by the routes that every release of it has. They serve the first generation."""

import json

from keytide.bus.http.client import HttpClient
from keytide.network.settings import Access
from keytide.reporting.errors import UnavailableError
from keytide.schemas import limits
from keytide.schemas.parameters import Parameters


class RelayClient(HttpClient):
    def __init__(self, url: str, parameters: Parameters, access: Access, *, is_released: bool = True) -> None:
        """`is_released` is for a relay that may know only the routes with a query."""
        super().__init__(url, access)
        self._is_released, self._is_ours = is_released, False
        self._base = f"v1/{parameters.id}"

    async def _check_is_ours(self) -> None:
        """Any web server says 404 for a head. So it is asked about a leaf that tells nothing, before the true one."""
        if not self._is_ours:
            await self._periods(0)
            self._is_ours = True

    async def chunk(self, period: int, leaf: int) -> bytes | None:
        await self._check_is_ours()
        return await self.get(f"{self._base}/chunks/{period}/{leaf}", limits.CHUNK_SIZE)

    async def newest(self, leaf: int, after: int | None, wait: float) -> bytes | None:
        """The newest chunk for the leaf, once there is one later than period `after`."""
        await self._check_is_ours()
        path = f"{self._base}/newest/{leaf}"
        if not self._is_released:
            return await self.get(
                f"{path}/{0 if after is None else after + 1}/{int(wait)}", limits.CHUNK_SIZE, wait=wait
            )
        query = {"wait": int(wait)} | ({} if after is None else {"after": after})
        return await self.get(path, limits.CHUNK_SIZE, query, wait=wait)

    async def periods(self, leaf: int) -> list[range]:
        await self._check_is_ours()
        return await self._periods(leaf)

    async def _periods(self, leaf: int) -> list[range]:
        body = await self.get(f"{self._base}/periods/{leaf}", limits.MIB)
        try:
            return [range(first, last + 1) for first, last in json.loads(body or b"")["periods"]]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise UnavailableError(f"{self.url} is neither a relay nor a site of this authority") from None
