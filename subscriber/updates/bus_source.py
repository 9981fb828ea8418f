"""Fetches one leaf's updates from Kafka or the embedded bus: the newest first, then whatever else is there."""

import asyncio
import random
import time

from keytide.bus.base import BusRecord, values_of
from keytide.bus.cursor import Cursor
from keytide.bus.newest_first import NewestFirst
from keytide.bus.opening import open_bus
from keytide.bus.rotation.feed import RotationFeed
from keytide.runtime.sleeping import sleep
from keytide.schemas.periods import runs, without
from keytide.schemas.topics import Topics
from keytide.subscriber.home.notes import Note, update_cursor
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.intake import Intake
from keytide.subscriber.updates.rotations import Rotations
from keytide.subscriber.updates.source import Reach

_SAVE_EVERY = 5
_LONGEST_PAUSE = 300


class BusSource:
    def __init__(self, keyring: Keyring, slot: int, address: str, rotations: Rotations) -> None:
        self._home, self._intake = keyring.home, Intake(keyring, slot)
        self._rotations, key = rotations, self._intake.key
        self._note = update_cursor(slot, address, self._home.notes.number(Note.UPDATE_ROUND))
        self._saved, self._saved_at = self._home.notes.record(Cursor, self._note) or Cursor(), 0.0
        self._bus = open_bus(address, self._home.path)
        self._place = (self._bus, Topics(keyring.parameters).updates, key.parameters.layout.partition_of(key.leaf))
        self._read_before = self._saved.offset if self._saved.anchor else 0
        self._shown: int | None = None
        """The latest period that this run's genuine chunks are for, or were written in."""
        self._scan = self._scan_from(self._saved)

    def _scan_from(self, cursor: Cursor) -> NewestFirst:
        """A later generation's key has no use for the updates from before the rotation, which may be months of them."""
        is_later = self._intake.key.parameters.generation > 1
        return NewestFirst(*self._place, cursor, self._holds_every_period if is_later else None)

    def _holds_every_period(self) -> bool:
        """Of this key's generation, up to now. The clock may be behind, so the newest chunk must have its say too."""
        home, key = self._home, self._intake.key
        generation = home.lineage.with_fingerprint(key.parameters.fingerprint)
        has_skipped_new_records = self._scan.cursor.gaps[-1][1] > self._read_before
        if generation is None or (self._shown is None and has_skipped_new_records):
            return False
        stop = max(key.parameters.schedule.period_at(time.time()), home.reached(), self._shown or 0) + 1
        if generation.retired_from is not None:
            stop = min(stop, generation.retired_from)
        due = range(max(generation.first_period, home.holdings().oldest_kept), stop)
        return not due or not without(due, runs(home.periods(key.slot)))

    def _take(self, records: list[BusRecord]) -> None:
        """A false time on a record only makes it read further back."""
        seen = self._intake.take(values_of(records))
        self._rotations.note(seen)
        if seen.genuine:
            written = self._intake.key.parameters.schedule.period_at(max(each.time for each in records))
            self._shown = max(self._shown or 0, written, *(chunk.period for chunk in seen.genuine))

    async def step(self, wait: float) -> Reach:
        before = self._scan.cursor
        if records := await self._scan.step(wait):
            try:
                await self._rotations.check()
                await asyncio.to_thread(self._take, records)
            except BaseException:
                self._scan = self._scan_from(before)  # A full disk, say: read them again.
                raise
        scan = self._scan
        if scan.cursor != self._saved and (scan.caught_up or time.monotonic() - self._saved_at > _SAVE_EVERY):
            await asyncio.to_thread(self._home.notes.set, self._note, scan.cursor.encode())
            self._saved, self._saved_at = scan.cursor, time.monotonic()
        if scan.caught_up:
            return Reach.ALL
        return Reach.THE_NEWEST if scan.reached_end else Reach.NOT_THE_NEWEST_YET

    async def close(self) -> None:
        await self._bus.close()


class RotationSource:
    """Looks for links between updates too: often after a start or a new link, and then less and less."""

    def __init__(self, feed: RotationFeed, rotations: Rotations) -> None:
        self._feed, self._rotations = feed, rotations
        self._pause = 0.0

    async def step(self, wait: float) -> Reach:
        if await sleep(self._pause * random.uniform(0.5, 1) if wait else 0):
            self._pause = 0
        await self._rotations.check()
        self._pause = min(max(1, 1.25 * self._pause), _LONGEST_PAUSE)
        return Reach.ALL

    async def close(self) -> None:
        await self._feed.close()
