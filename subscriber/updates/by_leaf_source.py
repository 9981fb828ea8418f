"""Fetches one leaf's updates by the routes of a relay of the first release: the newest first, then the rest."""

import asyncio
import time
from collections.abc import Iterator
from itertools import islice

from keytide.bus.http.by_leaf import RelayClient
from keytide.network.settings import load_settings
from keytide.reporting.errors import UnavailableError
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.intake import Intake
from keytide.subscriber.updates.source import Reach

_SOONEST_LISTING, _LATEST_LISTING = 1, 300
_BATCH = 16


class ByLeafSource:
    def __init__(self, keyring: Keyring, leaf: int, address: str, *, is_released: bool = True) -> None:
        self._home, self._intake, self._leaf = keyring.home, Intake(keyring, leaf), leaf
        access = load_settings(self._home.path).relay
        self._client = RelayClient(address, keyring.parameters, access, is_released=is_released)
        self._missing: Iterator[int] | None = None
        """The offered periods that are still to be fetched, while a listing is being worked through."""
        self._list_at = 0.0
        self._pause = _SOONEST_LISTING

    def _newest(self) -> int | None:
        known = (self._home.newest(self._leaf), self._home.revoked_from(self._leaf))
        return max((period for period in known if period is not None), default=None)

    async def step(self, wait: float) -> Reach:
        until_listing = 0 if self._missing is not None else max(0, self._list_at - time.monotonic())
        if await self._fetch_newest(min(wait, until_listing)):
            return Reach.THE_NEWEST
        if self._missing is not None or time.monotonic() >= self._list_at:
            await self._fetch_older()
        return Reach.ALL if self._missing is None else Reach.THE_NEWEST

    async def _fetch_newest(self, wait: float) -> bool:
        """Whether one came that leaves periods out before it."""
        before, started = self._newest(), time.monotonic()
        is_revoked = self._home.revoked_from(self._leaf) is not None
        value = None if is_revoked else await self._client.newest(self._leaf, before, wait)
        if value is None:
            await asyncio.sleep(wait - (time.monotonic() - started))  # A relay that does not wait is not hammered.
            return False
        await asyncio.to_thread(self._intake.take, [value])
        if self._newest() == before:
            raise UnavailableError(f"the relay {self._client.url} sent a chunk that is not valid, or not new")
        if self._newest() == (before or 0) + 1:
            return False
        self._list_at, self._pause = 0, _SOONEST_LISTING
        return True

    async def _list(self) -> Iterator[int]:
        offered = await self._client.periods(self._leaf)
        oldest, newest = self._home.holdings().oldest_kept, self._newest() or 0
        wanted = [range(max(run.start, oldest), min(run.stop, newest)) for run in offered]
        periods = (period for run in reversed(wanted) for period in reversed(run))
        return (period for period in periods if self._home.lacks(period, self._leaf))

    async def _fetch_older(self) -> None:
        missing, self._missing = self._missing or await self._list(), None
        batch = await asyncio.to_thread(lambda: list(islice(missing, _BATCH)))
        values = [await self._client.chunk(period, self._leaf) for period in batch]
        await asyncio.to_thread(self._intake.take, filter(None, values))
        # The list is only the relay's word. One that keeps offering what it cannot give is left for later.
        if any(not self._home.lacks(period, self._leaf) for period in batch):
            self._missing, self._pause = missing, _SOONEST_LISTING
            return
        # An authority that was down publishes what it missed right after the current period, so ask again soon.
        has_gaps = bool(await asyncio.to_thread(self._home.gaps))
        self._list_at = time.monotonic() + (self._pause if has_gaps else _LATEST_LISTING)
        self._pause = min(2 * self._pause, _LATEST_LISTING)

    async def close(self) -> None:
        await self._client.close()
