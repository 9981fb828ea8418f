"""Tries every record of the shared topic against the holder's name and groups, and delivers its own.

A message counts as delivered when the caller comes back for the next one. Until then nothing is
noted, so a crash brings it again, with the same id.
"""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from keytide.bus.address import open_bus
from keytide.bus.base import BusRecord
from keytide.bus.cursor import read_on
from keytide.bus.retry import Retry
from keytide.schemas import limits
from keytide.schemas.errors import InputError, RevokedError, SignerError
from keytide.schemas.message import Message, Opened, require_signed
from keytide.schemas.text import counted
from keytide.schemas.topics import Topics
from keytide.scheme.cores import parallel_map
from keytide.subscriber.follower import keep_up
from keytide.subscriber.keyring import Keyring
from keytide.subscriber.mailbox import Mailbox

log = logging.getLogger("keytide.inbox")

SKEW = 120
"""How far, in seconds, a sender's clock may be from the record's time. At most two periods count."""
_WAIT = 0.5
_BATCH = 256


@dataclass(frozen=True)
class Trial:
    opened: Opened | None = None
    awaited: list[int] = field(default_factory=list)
    """Periods that it may be for, and whose key has not come."""


class Scanner:
    """The curve work of the inbox, on every core."""

    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._home = keyring.home
        self._schedule = keyring.parameters.schedule

    def _candidates(self, message: Message, sent: float) -> list[int]:
        if message.shown_period is not None:
            return [message.shown_period]
        skew, likeliest = min(SKEW, 2 * self._schedule.length), self._schedule.period_at(sent)
        periods = range(self._schedule.period_at(sent - skew), self._schedule.period_at(sent + skew) + 1)
        return sorted(periods, key=lambda period: abs(period - likeliest))

    def scan(self, records: Sequence[BusRecord], only: int | None = None) -> list[Trial]:
        """`only` is the one period to try, for records that were waiting for it."""
        leaf, first = self._home.current.leaf, self._keyring.parameters.first_period
        # The newest update tells the time too, should this machine's clock be far behind.
        now = max(time.time(), self._schedule.start(self._home.newest() or 0))
        horizon = self._schedule.period_at(now + limits.DATED_AHEAD) + 1

        def attempt(record: BusRecord) -> Trial:
            try:
                message = Message.decode(record.value)
                periods = self._candidates(message, record.time) if only is None else [only]
                periods = [period for period in periods if first <= period <= horizon]
                # Asked before the keys are tried, so that one that comes in between is not missed.
                awaited = [period for period in periods if not self._home.is_settled(period, leaf)]
                sealed = self._keyring.check(message) if periods else None
                if sealed is None:
                    return Trial()
                for period in periods:
                    if opened := self._keyring.try_period([sealed], period):
                        return Trial(opened)
                return Trial(None, awaited)
            except InputError:
                return Trial()

        return list(parallel_map(attempt, records))


class _Inbox:
    def __init__(self, keyring: Keyring, signers: Sequence[str]) -> None:
        self._home, self._signers = keyring.home, signers
        self._scanner, self._mailbox = Scanner(keyring), Mailbox(keyring.home)
        self._schedule = keyring.parameters.schedule
        self._topic = Topics(keyring.parameters).messages
        self.bus = open_bus(self._home.bus, self._home.path)
        self._cursor = self._mailbox.cursor()
        self._unread: list[BusRecord] = []
        self._warned = False
        self.idle = False

    def _is_wanted(self, opened: Opened) -> bool:
        try:
            require_signed(opened, self._signers)
        except SignerError as error:
            log.warning("dropped message %s: %s", opened.id, error)
            return False
        return not self._mailbox.was_delivered(opened.id)

    async def _deliver(self, trials: Sequence[Trial]) -> AsyncGenerator[Opened, None]:
        for trial in trials:
            if trial.opened and self._is_wanted(trial.opened):
                yield trial.opened
                self._mailbox.mark_delivered(trial.opened.id)

    async def _waiting_for(self, period: int) -> AsyncGenerator[Sequence[BusRecord], None]:
        while messages := self._mailbox.held(period):
            yield [BusRecord(0, 0, message) for message in messages]
            self._mailbox.release(period, messages)
        if offsets := self._mailbox.overflow(period):
            held = await self.bus.bounds(self._topic, 0)
            offset, stop = max(offsets.start, held.start), min(offsets.stop, held.stop)
            while offset < stop and (records := (await self.bus.read(self._topic, 0, offset))[:_BATCH]):
                yield [record for record in records if record.offset < stop]
                offset = records[-1].offset + 1
        self._mailbox.forget(range(period, period + 1))

    async def step(self, wait: float) -> AsyncGenerator[Opened, None]:
        if self._home.current.leaf != self._mailbox.leaf:
            self._mailbox = Mailbox(self._home)
            self._cursor, self._unread = self._mailbox.cursor(), []
        for period in self._mailbox.due():
            async for records in self._waiting_for(period):
                async for opened in self._deliver(await asyncio.to_thread(self._scanner.scan, records, period)):
                    yield opened
            # What has waited a year past its period will wait for ever, and takes room from the rest.
            self._mailbox.forget(range(period - limits.DATED_AHEAD // self._schedule.length))
        if not self._unread:
            self._unread, _ = await read_on(self.bus, self._topic, self._cursor, wait)
        records = self._unread[:_BATCH]
        self.idle = not records
        if records:
            trials = await asyncio.to_thread(self._scanner.scan, records)
            async for opened in self._deliver(trials):
                yield opened
            waiting = [
                (period, record) for record, trial in zip(records, trials, strict=True) for period in trial.awaited
            ]
            cursor = self._cursor.after(records[-1])
            if (left := self._mailbox.advance(cursor, waiting)) and not self._warned:
                self._warned = True
                log.warning(
                    "no room to hold %s; they will be read again if the topic keeps them", counted(left, "message")
                )
            self._cursor, self._unread = cursor, self._unread[_BATCH:]


async def receive(keyring: Keyring, signers: Sequence[str], *, once: bool) -> AsyncGenerator[Opened, None]:
    """Fetches the updates too, so it needs no daemon. Raises `RevokedError` once no more mail can come."""
    home, retry = keyring.home, Retry(log, enabled=not once)
    with home.exclusive("receive"):
        inbox = _Inbox(keyring, signers)
        updates = asyncio.create_task(keep_up(keyring, once=once))
        try:
            if once:
                await updates
            while True:
                revoked_from = home.revoked_from(home.current.leaf)
                if revoked_from is not None and not once and not updates.done():
                    # Earlier periods may still be on their way. Fetch them, and then read to the end.
                    updates.cancel()
                    async with retry():
                        await keep_up(keyring, once=True)
                inbox.idle = False
                async with retry():
                    async for opened in inbox.step(0 if once else _WAIT):
                        yield opened
                if inbox.idle and revoked_from is not None:
                    raise RevokedError(f"this key is revoked from period {revoked_from}")
                if inbox.idle and once:
                    return
                if updates.done() and not updates.cancelled():
                    updates.result()
        finally:
            updates.cancel()
            with suppress(asyncio.CancelledError, Exception):
                await updates
            await inbox.bus.close()
