"""Tries every record of the shared topic against the holder's name and groups, and delivers its own.

A message counts as delivered when the caller comes back for the next one. Until then nothing is
noted, so a crash brings it again, with the same id.
"""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Sequence

from keytide.bus.base import BusRecord, Content
from keytide.bus.cursor import read_on
from keytide.bus.opening import open_bus
from keytide.reporting.errors import SignerError
from keytide.reporting.text import counted
from keytide.schemas import limits
from keytide.schemas.message import Opened, require_signed
from keytide.schemas.periods import format_runs, runs
from keytide.schemas.topics import Topics
from keytide.subscriber.keyring import Keyring
from keytide.subscriber.mailbox import Mailbox
from keytide.subscriber.scanner import Scanner, Trial

log = logging.getLogger("keytide.inbox")

_BATCH = 256
_TIDY_EVERY = 60


class Inbox:
    """The mail of one set of keys, on one bus."""

    def __init__(self, keyring: Keyring, signers: Sequence[str]) -> None:
        self._home, self._signers = keyring.home, signers
        self._scanner, self.mailbox = Scanner(keyring), Mailbox(keyring.home)
        self._schedule = keyring.parameters.schedule
        self._topic = Topics(keyring.parameters).messages
        self._bus = open_bus(self.mailbox.assignment.bus, self._home.path)
        self._cursor = self.mailbox.cursor()
        self._unread: list[BusRecord] = []
        self._tried: dict[int, frozenset[int]] = {}
        """For a period that only some keys have, the leaves that its waiting mail has been tried with."""
        self._tidy_at = 0.0
        self._warned: set[str] = set()
        self.is_at_the_end = False

    async def step(self, wait: float) -> AsyncGenerator[Opened, None]:
        """Delivers the waiting mail whose key has come, and then one batch of the topic."""
        self.is_at_the_end = False
        for period in self.mailbox.due():
            async for opened in self._release(period):
                yield opened
        if time.monotonic() >= self._tidy_at:
            await self._forget_what_cannot_open()
            self._tidy_at = time.monotonic() + _TIDY_EVERY
        if not self._unread:
            await self._fetch(wait)
        records = self._unread[:_BATCH]
        if records:
            trials = await asyncio.to_thread(self._scanner.scan, records)
            async for opened in self._deliver(trials):
                yield opened
            self._move_past(records, trials)
        self.is_at_the_end = not records

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s", text)

    async def _fetch(self, wait: float) -> None:
        self._unread, started_over = await read_on(self._bus, self._topic, self._cursor, wait)
        if started_over and self._cursor.offset:
            lost = (await self._bus.bounds(self._topic, 0)).start - self._cursor.offset
            if lost > 0:
                self._warn_once(f"{counted(lost, 'message')} aged out of the bus unread; any for this holder are lost")

    def _move_past(self, records: Sequence[BusRecord], trials: Sequence[Trial]) -> None:
        waiting = [(period, record) for record, trial in zip(records, trials, strict=True) for period in trial.awaited]
        # The newest update tells the time too, should this machine's clock be far behind.
        now = max(time.time(), self._schedule.start(self._home.newest_signed()))
        horizon = self._schedule.period_at(now + limits.DATED_AHEAD) + 1
        cursor = self._cursor.after(records[-1])
        if self.mailbox.advance(cursor, waiting, horizon):
            self._warn_once("there is no room to hold all waiting mail; it will be read again if the topic keeps it")
        if unreadable := sum(record.content is Content.UNREADABLE for record in records):
            self._home.count_junk(unreadable)
        if any(trial.too_old for trial in trials):
            self._warn_once("passed over mail for periods that are older than this home keeps; see `subscribe --keep`")
        self._cursor, self._unread = cursor, self._unread[len(records) :]

    def _is_wanted(self, opened: Opened) -> bool:
        try:
            require_signed(opened, self._signers)
        except SignerError as error:
            log.warning("dropped message %s: %s", opened.id, error)
            return False
        return not self.mailbox.was_delivered(opened.id)

    async def _deliver(self, trials: Sequence[Trial]) -> AsyncGenerator[Opened, None]:
        for trial in trials:
            if trial.opened and self._is_wanted(trial.opened):
                yield trial.opened
                self.mailbox.mark_delivered(trial.opened.id)

    async def _waiting_for(self, period: int) -> AsyncGenerator[Sequence[BusRecord], None]:
        for messages in self.mailbox.held(period):
            yield [BusRecord(0, 0, message) for message in messages]
        if offsets := self.mailbox.overflow(period):
            held = await self._bus.bounds(self._topic, 0)
            if offsets.start < held.start:
                self._warn_once(f"some mail for period {period} aged out of the bus before its key came")
            offset, stop = max(offsets.start, held.start), min(offsets.stop, held.stop)
            while offset < stop and (records := (await self._bus.read(self._topic, 0, offset))[:_BATCH]):
                yield [record for record in records if record.offset < stop]
                offset = records[-1].offset + 1

    async def _release(self, period: int) -> AsyncGenerator[Opened, None]:
        """Mail stays held until every key that could open it has been tried."""
        leaves = self._home.leaves_with(period)
        is_settled = self._home.holdings().is_settled(period, leaves)
        if self._tried.get(period) != leaves:
            async for records in self._waiting_for(period):
                async for opened in self._deliver(await asyncio.to_thread(self._scanner.scan, records, period)):
                    yield opened
            self._tried[period] = leaves
        if is_settled:
            self.mailbox.forget(range(period, period + 1))
            del self._tried[period]

    async def _forget_what_cannot_open(self) -> None:
        awaited = self.mailbox.awaited()
        if not awaited:
            return
        # What has waited a year past its period will wait for ever, and takes room from the rest.
        a_year_back = (self._home.newest() or 0) - limits.DATED_AHEAD // self._schedule.length
        oldest = max(self._home.holdings().oldest_kept, a_year_back)
        if stale := [period for period in awaited if period < oldest and not self._home.leaves_with(period)]:
            log.warning("gave up on mail that waited for long-past periods (%s)", format_runs(runs(stale)))
            for run in runs(stale):
                self.mailbox.forget(run)
        if lost := self.mailbox.forget_overflow_before((await self._bus.bounds(self._topic, 0)).start):
            log.warning("mail for %s aged out of the bus before its key came", counted(lost, "period"))

    async def close(self) -> None:
        await self._bus.close()
