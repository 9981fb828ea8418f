"""Tries every record of the shared topic against the holder's name and groups, and delivers its own.

A message counts as delivered when the caller comes back for the next one. Until then nothing is
noted of that, so a crash brings it again, with the same id.
"""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from keytide.bus.base import BusRecord, Content, scan
from keytide.bus.opening import open_mail
from keytide.reporting.errors import KeytideError
from keytide.reporting.text import counted
from keytide.schemas.mail.message import Opened, message_id
from keytide.schemas.parameters import COMMON_MAILBOX
from keytide.schemas.periods import format_runs, runs
from keytide.schemas.topics import Topics
from keytide.subscriber.home.notes import Numbered
from keytide.subscriber.mail import rules
from keytide.subscriber.mail.mail_state import MailState
from keytide.subscriber.mail.mailbox_reader import MailboxReader
from keytide.subscriber.mail.scanner import Scanner, Trial
from keytide.subscriber.mail.sorting import Sorting
from keytide.subscriber.opening.authorship import Required
from keytide.subscriber.opening.keyring import Keyring

log = logging.getLogger("keytide.inbox")

_BATCH = 256
_TIDY_EVERY = 60
_NO_END = 2**62
_MarkOf = Callable[[BusRecord], int]
"""Gives the mark that stood when a record was first read."""


@dataclass
class _Batch:
    """The trials of the first of a mailbox's unread records."""

    reader: MailboxReader
    trials: Sequence[Trial]
    done: int = 0
    """How many need nothing more of the caller."""


class Inbox:
    """The mail of one set of keys, on one bus: the common mailbox, and the name's own in each generation."""

    def __init__(self, keyring: Keyring, required: Required) -> None:
        self._home = keyring.home
        self._scanner, self.state = Scanner(keyring), MailState(keyring.home)
        self._sorting = Sorting(keyring, self.state, required)
        self._schedule = keyring.parameters.schedule
        self._topic = Topics(keyring.parameters).messages
        self._bus = open_mail(self.state.assignment.bus, keyring.parameters, self._home.path)
        keys = map(self._home.key, self.state.assignment.slots)
        partitions = sorted({COMMON_MAILBOX, *(key.parameters.mailbox(key.recipients[0]) for key in keys)})
        tolerance = self._schedule.tolerance
        self._readers = [MailboxReader(self._bus, self._topic, each, self.state, tolerance) for each in partitions]
        self._tried: dict[int, frozenset[int]] = {}
        """For a period that only some keys have, the slots that its waiting mail has been tried with."""
        self._batch: _Batch | None = None
        self._tidy_at = 0.0
        self._warned: set[str] = set()

    @property
    def is_at_the_end(self) -> bool:
        return all(reader.is_at_the_end for reader in self._readers)

    @property
    def has_caught_up(self) -> bool:
        """With the mail that was there at `stop_waiting`, however much has come since."""
        return all(reader.has_caught_up for reader in self._readers)

    async def stop_waiting(self) -> None:
        """The end of each mailbox must then be seen afresh."""
        for reader in self._readers:
            await reader.stop()

    async def step(self, wait: float) -> AsyncGenerator[Opened, None]:
        """Delivers the waiting mail whose key has come, and then one batch of each mailbox."""
        self._sorting.take_up_what_may_be_wanted_now()
        for period in self.state.due():
            async for opened in self._release(period):
                yield opened
        if late := self.state.late_periods():
            async for opened in self._read_again(late):
                yield opened
        if time.monotonic() >= self._tidy_at:
            await self._forget_what_cannot_open()
            self._tidy_at = time.monotonic() + _TIDY_EVERY
        await self._fetch(wait)
        if not all(reader.has_been_tried for reader in self._readers):
            return  # The mark needs every mailbox, and the caller may leave with the first message.
        self.state.marks.raise_to(min(reader.mark for reader in self._readers))
        for reader in self._readers:
            if reader.unread:
                async for opened in self._deliver_a_batch(reader):
                    yield opened

    async def _deliver_a_batch(self, reader: MailboxReader) -> AsyncGenerator[Opened, None]:
        records, mark_of = reader.unread[:_BATCH], partial(self.state.mark_of, reader.partition)
        # Mail to a group is always in the common mailbox.
        trials = await asyncio.to_thread(self._scanner.scan, records, groups=reader.partition == COMMON_MAILBOX)
        self._batch = batch = _Batch(reader, trials)
        for record, trial in zip(records, trials, strict=True):
            async for opened in self._deliver([record], [trial], mark_of):
                yield opened
            batch.done += 1
        self._move_past_what_is_done()

    def _is_news(self, text: str) -> bool:
        is_news = text not in self._warned
        self._warned.add(text)
        return is_news

    def _warn_once(self, text: str) -> None:
        if self._is_news(text):
            log.warning("%s", text)

    def _tell_once_of_a_loss(self, text: str) -> None:
        if self._is_news(text):
            self.state.notes.tell_of_a_loss(text)

    async def _between(self, partition: int, start: int, stop: int) -> AsyncGenerator[list[BusRecord], None]:
        """As far as the mailbox still has them."""
        held = await self._bus.bounds(self._topic, partition)
        async for records in scan(
            self._bus, self._topic, partition, range(max(start, held.start), min(stop, held.stop))
        ):
            yield records

    async def _read_before(self, reader: MailboxReader, start: int, stop: int) -> AsyncGenerator[list[BusRecord], None]:
        """Records that are to be judged by the marks of their offsets."""
        async for records in self._between(reader.partition, start, stop):
            await reader.check_the_marks()
            yield records

    async def _read_again(self, periods: Collection[int]) -> AsyncGenerator[Opened, None]:
        """Mail does not wait for a retired generation, or every home would hold all mail for good."""
        for reader in self._readers:
            async for records in self._read_before(reader, 0, reader.cursor.offset):
                trials = await asyncio.to_thread(self._scanner.scan, records, among=periods)
                async for opened in self._deliver(records, trials, partial(self.state.mark_of, reader.partition)):
                    yield opened
        for period in periods:
            self._home.notes.drop(Numbered.LATE.of(period))

    async def has_unread_mail_for(self, slots: Collection[int]) -> bool:
        """Whether one of these keys opens a message that has not been delivered. It changes nothing."""

        async def opens_any(records: Sequence[BusRecord], period: int | None = None) -> bool:
            trials = await asyncio.to_thread(self._scanner.scan, records, period, slots=slots)
            return any(trial.opened and not self._sorting.was_delivered(trial.opened.id) for trial in trials)

        for period in self.state.due():
            async for waiting, _ in self._waiting_for(period):
                if await opens_any(waiting, period):
                    return True
        for reader in self._readers:
            is_placed = await reader.cursor.holds(self._bus, self._topic, reader.partition)
            start = reader.cursor.offset if is_placed and not self.state.late_periods() else 0
            async for records in self._between(reader.partition, start, _NO_END):
                if await opens_any(records):
                    return True
        return False

    async def _fetch(self, wait: float) -> None:
        for reader in self._readers:
            if wait or not reader.is_at_the_end:
                reader.start(may_wait=bool(wait))
        reading = [reader.reading for reader in self._readers if reader.reading]
        if untried := [reader.reading for reader in self._readers if reader.reading and not reader.has_been_tried]:
            await asyncio.wait(untried, timeout=wait or None)
        elif reading and not any(reader.unread for reader in self._readers):
            await asyncio.wait(reading, timeout=wait or None, return_when=asyncio.FIRST_COMPLETED)
        for reader in self._readers:
            reader.finish()

    def _move_past_what_is_done(self) -> None:
        batch, self._batch = self._batch, None
        if batch and batch.done:
            self._move_past(batch.reader, batch.reader.unread[: batch.done], batch.trials[: batch.done])

    def _move_past(self, reader: MailboxReader, records: Sequence[BusRecord], trials: Sequence[Trial]) -> None:
        waiting = [(period, record) for record, trial in zip(records, trials, strict=True) for period in trial.awaited]
        horizon = rules.last_period_to_hold(self._schedule, time.time(), self._home.newest_signed())
        cursor = reader.cursor.after(records[-1])
        if self.state.advance(reader.partition, cursor, waiting, horizon):
            self._warn_once("there is no room to hold all waiting mail; it will be read again if the topic keeps it")
        if unreadable := sum(record.content is Content.UNREADABLE for record in records):
            self._home.notes.count_junk(unreadable)
        if any(trial.too_old for trial in trials):
            self._tell_once_of_a_loss(
                "passed over mail for periods that are older than this home keeps; see `subscribe --keep`"
            )
        reader.move_past(len(records))

    async def _deliver(
        self, records: Sequence[BusRecord], trials: Sequence[Trial], mark_of: _MarkOf
    ) -> AsyncGenerator[Opened, None]:
        for record, trial in zip(records, trials, strict=True):
            if trial.opened and (opened := await self._sorting.to_deliver(trial.opened, mark_of(record))):
                yield opened
                self._sorting.mark_delivered(opened)

    async def _waiting_for(self, period: int) -> AsyncGenerator[tuple[Sequence[BusRecord], _MarkOf], None]:
        def mark_of_held(record: BusRecord) -> int:
            return self.state.marks.of_held(period, message_id(record.value))

        for messages in self.state.held(period):
            yield [BusRecord(0, 0, message) for message in messages], mark_of_held
        for reader in self._readers:
            partition = reader.partition
            if offsets := self.state.overflow(partition, period):
                if offsets.start < (await self._bus.bounds(self._topic, partition)).start:
                    self._tell_once_of_a_loss(f"some mail for period {period} aged out of the bus before its key came")
                async for records in self._read_before(reader, offsets.start, offsets.stop):
                    yield records, partial(self.state.mark_of, partition)

    async def _release(self, period: int) -> AsyncGenerator[Opened, None]:
        """Mail stays held until every key that could open it has been tried."""
        slots = self._home.slots_with(period)
        is_settled = self._home.holdings().is_settled(period, slots)
        if self._tried.get(period) != slots:
            async for records, mark_of in self._waiting_for(period):
                trials = await asyncio.to_thread(self._scanner.scan, records, period)
                async for opened in self._deliver(records, trials, mark_of):
                    yield opened
            self._tried[period] = slots
        if is_settled:
            self.state.forget(range(period, period + 1))
            del self._tried[period]

    async def _forget_what_cannot_open(self) -> None:
        awaited = self.state.awaited()
        if not awaited:
            return
        oldest = rules.first_period_to_await(self._schedule, self._home.newest(), self._home.holdings().oldest_kept)
        if stale := [period for period in awaited if period < oldest and not self._home.slots_with(period)]:
            self.state.notes.tell_of_a_loss(
                f"gave up on mail that waited for long-past periods ({format_runs(runs(stale))})"
            )
            for run in runs(stale):
                self.state.forget(run)
        for partition in (reader.partition for reader in self._readers):
            first = (await self._bus.bounds(self._topic, partition)).start
            if lost := self.state.forget_overflow_before(partition, first):
                self.state.notes.tell_of_a_loss(
                    f"mail for {counted(lost, 'period')} aged out of the bus before its key came"
                )

    async def aclose(self) -> None:
        with suppress(KeytideError):  # Those records are then tried again, as after a crash.
            self._move_past_what_is_done()
        await self.stop_waiting()
        await self._bus.close()
