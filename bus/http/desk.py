"""Commands and their receipts through a relay. It can lose or withhold either, and no more."""

import asyncio
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress

from keytide.bus.base import DeniedError
from keytide.bus.desk import Believe
from keytide.bus.http.client import HttpClient
from keytide.bus.http.events import RelayEvents
from keytide.bus.http.tree import SiteClient
from keytide.network.settings import Access
from keytide.reporting.errors import UnavailableError
from keytide.schemas import limits
from keytide.schemas.authority.commands import Receipt
from keytide.schemas.topics import Lane

_AT_ONCE = 32
_WAIT = 20
_PAUSE = 1
_PASSING = (500, 502, 503, 504)


class _Round:
    """The commands of one exchange, and how far they have come."""

    def __init__(self, timeout: float) -> None:
        self.receipts: dict[bytes, Receipt] = {}
        self.was_taken = False
        self.fault: UnavailableError | None = None
        self._timeout, self._deadline = timeout, time.monotonic() + timeout

    @property
    def remaining(self) -> float:
        return self._deadline - time.monotonic()

    def add(self, receipt: Receipt) -> None:
        self.receipts[receipt.command_id], self._deadline = receipt, time.monotonic() + self._timeout


class RelayDesk:
    def __init__(self, url: str, authority_id: str, access: Access, lane: Lane) -> None:
        self.feed, self.events = SiteClient(url, authority_id, access), RelayEvents(url, authority_id, access)
        self._client: HttpClient = self.feed
        self._base, self._lane = f"v1/{authority_id}", lane

    async def place(self) -> int:
        return 0

    async def earlier_receipt(self, command_id: bytes, place: int, believe: Believe) -> Receipt | None:
        """A relay keeps none for long. The same command, sent again, gets the same one."""
        return None

    async def _post(self, command: bytes) -> None:
        """Raises `DeniedError` if it was not taken, and to ask again would be of no use."""
        client = self._client
        answer = await client.request(f"{self._base}/commands/{self._lane:d}", limits.KIB, body=command)
        if answer.status in (200, 404, 405, 501):
            raise DeniedError(
                f"{client.url} takes no commands (it answered {answer.reason}), like a site or a relay before 0.3"
            )
        if answer.status in _PASSING:
            raise client.refusal(answer)
        if answer.status != 202:
            raise DeniedError(str(client.refusal(answer)))

    async def _collect(self, command_id: bytes, believe: Believe, wait: int) -> Receipt | None:
        started, path = time.monotonic(), f"{self._base}/receipts/{command_id.hex()}/{wait}"
        with suppress(UnavailableError):
            receipt = believe(await self._client.get(path, limits.BUS_RECORD_SIZE, wait=wait) or b"")
            if receipt and receipt.command_id == command_id:
                return receipt
        await asyncio.sleep(_PAUSE - (time.monotonic() - started))
        return None

    async def _work_through(self, commands: Iterator[tuple[bytes, bytes]], believe: Believe, state: _Round) -> None:
        for command_id, command in commands:
            is_first_try = not state.was_taken
            while command_id not in state.receipts and (is_first_try or state.remaining > 0):
                is_first_try = False
                try:
                    await self._post(command)
                except DeniedError as error:
                    if state.was_taken or state.fault:
                        raise UnavailableError(f"{error}; the command may have arrived before that") from None
                    raise
                except UnavailableError as error:
                    state.fault = error
                    await asyncio.sleep(_PAUSE)
                    continue
                state.was_taken = True
                if receipt := await self._collect(command_id, believe, max(0, min(_WAIT, math.ceil(state.remaining)))):
                    state.add(receipt)
            if command_id not in state.receipts:
                return

    async def exchange(
        self, commands: Mapping[bytes, bytes], place: int, believe: Believe, timeout: float
    ) -> dict[bytes, Receipt]:
        state, left = _Round(timeout), iter(commands.items())
        tasks = [
            asyncio.create_task(self._work_through(left, believe, state)) for _ in range(min(_AT_ONCE, len(commands)))
        ]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        if state.fault and not state.was_taken:
            raise UnavailableError(f"{state.fault}; the command may have arrived all the same")
        return state.receipts

    async def close(self) -> None:
        await self.feed.close()
        await self.events.close()
