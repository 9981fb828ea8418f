"""Fetches a key's updates from its bus or relay: the newest first, then whatever else is still there."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from itertools import islice

from keytide.bus.address import is_relay, open_bus
from keytide.bus.cursor import Cursor
from keytide.bus.newest_first import NewestFirst
from keytide.bus.retry import Retry
from keytide.bus.settings import load_settings
from keytide.schemas.errors import UnavailableError
from keytide.schemas.topics import Topics
from keytide.subscriber.intake import Intake
from keytide.subscriber.keyring import Keyring

log = logging.getLogger("keytide.subscriber")

_WAIT = 20
_SAVE_EVERY = 5
_BACKFILL_EVERY = 300
_BACKFILL_BATCH = 16


class _BusFollower:
    def __init__(self, keyring: Keyring, intake: Intake, address: str) -> None:
        self._home, self._intake = keyring.home, intake
        self._note = f"cursor {intake.leaf} {address}"
        stored = self._home.note(self._note)
        self._saved, self._saved_at = Cursor.decode(stored) if isinstance(stored, bytes) else Cursor(), 0.0
        self._bus = open_bus(address, self._home.path)
        partition = keyring.parameters.layout.partition_of(intake.leaf)
        self._place = (self._bus, Topics(keyring.parameters).updates, partition)
        self._scan = NewestFirst(*self._place, self._saved)

    async def step(self, wait: float) -> tuple[bool, bool]:
        """Whether the newest update has been seen, and whether all have."""
        before = self._scan.cursor
        if records := await self._scan.step(wait):
            try:
                await asyncio.to_thread(self._intake.take, [record.value for record in records])
            except BaseException:
                self._scan = NewestFirst(*self._place, before)  # A full disk, say: read them again.
                raise
        scan = self._scan
        if scan.cursor != self._saved and (scan.caught_up or time.monotonic() - self._saved_at > _SAVE_EVERY):
            await asyncio.to_thread(self._home.set_note, self._note, scan.cursor.encode())
            self._saved, self._saved_at = scan.cursor, time.monotonic()
        return scan.reached_end, scan.caught_up

    async def close(self) -> None:
        await self._bus.close()


class _RelayFollower:
    def __init__(self, keyring: Keyring, intake: Intake, address: str) -> None:
        from keytide.bus.relay_client import RelayClient

        self._home, self._intake, self._leaf = keyring.home, intake, intake.leaf
        self._first = keyring.parameters.first_period
        self._client = RelayClient(address, keyring.parameters, load_settings(self._home.path).relay)
        self._missing: Iterator[int] | None = None
        self._listed_at = float("-inf")

    def _newest(self) -> int | None:
        known = (self._home.newest(self._leaf), self._home.revoked_from(self._leaf))
        return max((period for period in known if period is not None), default=None)

    async def step(self, wait: float) -> tuple[bool, bool]:
        before, revoked = self._newest(), self._home.revoked_from(self._leaf) is not None
        busy = self._missing is not None or time.monotonic() - self._listed_at > _BACKFILL_EVERY
        wait, started = 0 if busy else wait, time.monotonic()
        if not revoked and (value := await self._client.newest(self._leaf, before, wait)):
            await asyncio.to_thread(self._intake.take, [value])
            if (newest := self._newest()) == before:
                raise UnavailableError(f"the relay {self._client.url} sent a chunk that is not valid, or not new")
            if newest != (before or 0) + 1:
                self._listed_at = float("-inf")
                return True, False
        elif wait:
            await asyncio.sleep(wait - (time.monotonic() - started))  # A relay that does not wait is not hammered.
        if busy:
            await self._backfill()
        return True, self._missing is None

    async def _backfill(self) -> None:
        if self._missing is None:
            offered, newest = await self._client.periods(self._leaf), self._newest() or 0
            self._listed_at = time.monotonic()
            periods = (
                p
                for run in reversed(offered)
                for p in reversed(range(max(run.start, self._first), min(run.stop, newest)))
            )
            self._missing = (period for period in periods if not self._home.is_settled(period, self._leaf))
        missing, self._missing = self._missing, None
        batch = await asyncio.to_thread(lambda: list(islice(missing, _BACKFILL_BATCH)))
        try:
            values = [await self._client.chunk(period, self._leaf) for period in batch]
            await asyncio.to_thread(self._intake.take, filter(None, values))
        except BaseException:
            self._listed_at = float("-inf")
            raise
        # The list is only the relay's word. One that keeps offering what it cannot give is left for later.
        if any(self._home.is_settled(period, self._leaf) for period in batch):
            self._missing = missing

    async def close(self) -> None:
        await self._client.close()


async def follow(keyring: Keyring, *, once: bool = False) -> AsyncGenerator[bool, None]:
    """Yields after each step from the newest update on: True when nothing is left to fetch.

    With `once` it ends there, and faults are raised. Otherwise it retries for ever, and moves over
    to a key or a bus that the home is given meanwhile.
    """
    home, retry = keyring.home, Retry(log, enabled=not once)
    while True:
        intake, address = Intake(keyring), home.bus
        follower = (_RelayFollower if is_relay(address) else _BusFollower)(keyring, intake, address)
        try:
            moved = False
            while not moved:
                current = done = False
                async with retry():
                    moved = (home.current.leaf, home.bus) != (intake.leaf, address)
                    if not moved:
                        current, done = await follower.step(0 if once else _WAIT)
                if current:
                    yield done
                if done and once:
                    return
        finally:
            await follower.close()


async def keep_up(keyring: Keyring, *, once: bool = False) -> None:
    async with aclosing(follow(keyring, once=once)) as steps:
        async for _ in steps:
            pass
