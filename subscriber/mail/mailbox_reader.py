"""Reads one mailbox of the message topic."""

import asyncio
import time

from keytide.bus.base import BusRecord, Log
from keytide.bus.cursor import Cursor, read_on
from keytide.runtime.frozen import frozen
from keytide.schemas.topics import Topic
from keytide.subscriber.mail.mail_state import MailState
from keytide.subscriber.mail.rules import loss_on_starting_over

_LONG_POLL = 25


@frozen
class _Goal:
    """Where the mailbox ended at some moment, and the mark that follows once it is read that far."""

    end: int
    mark: int


class MailboxReader:
    """One partition of the message topic. A read that waits goes on in the background."""

    def __init__(self, bus: Log, topic: Topic, partition: int, state: MailState, tolerance: int) -> None:
        self._bus, self._topic, self._state = bus, topic, state
        self.partition, self.cursor = partition, state.cursor(partition)
        self.unread: list[BusRecord] = []
        self.is_at_the_end = False
        self._is_unchecked = not self.cursor.anchor
        self.mark = 0
        """The one that follows from the last moment whose mail has all been read."""
        self._goal: _Goal | None = None
        self._is_busy = False
        state.note_what_a_release_has_read(partition)
        # The mark stands still during a wait, so that must be short beside the tolerance.
        self._long_poll = min(_LONG_POLL, max(1, tolerance // 4))
        self.reading: asyncio.Task[None] | None = None

    def start(self, *, may_wait: bool) -> None:
        """The first read after any records does not wait, so that the end of the topic shows."""
        if self.reading is None and not self.unread:
            self.reading = asyncio.create_task(self._read(self._long_poll if may_wait and self.is_at_the_end else 0))

    async def _check_it_is_the_same_topic(self) -> None:
        """With new keys it is read from its start, and its records get the marks of their first reading."""
        before = self._state.furthest_cursor(self.partition)
        is_gone = bool(before.anchor) and not await before.holds(self._bus, self._topic, self.partition)
        if is_gone and (await self._bus.bounds(self._topic, self.partition)).start < before.offset:
            self._state.note_a_new_topic(self.partition)
        self._is_unchecked = False

    async def _set_a_goal(self) -> None:
        """In a busy mailbox no read finds nothing. This costs a request for each period, and no more."""
        marks = self._state.marks
        mark = marks.after_reading_all(time.time(), marks.newest_period())
        if mark > max(self.mark, marks.current()):
            self._goal = _Goal((await self._bus.bounds(self._topic, self.partition)).stop, mark)

    async def _read(self, wait: float) -> None:
        if self._is_unchecked:
            await self._check_it_is_the_same_topic()
        if self._is_busy and self._goal is None:
            await self._set_a_goal()
        due, newest = time.time() + wait, self._state.marks.newest_period()
        records, started_over = await read_on(self._bus, self._topic, self.cursor, wait, self.partition)
        if started_over:
            first = (await self._bus.bounds(self._topic, self.partition)).start
            read_before = self._state.furthest_cursor(self.partition).offset
            if loss := loss_on_starting_over(self.cursor.offset, read_before, first):
                self._state.notes.tell_of_a_loss(loss)
            if first < self.cursor.offset:
                self._state.note_a_new_topic(self.partition)
            self.cursor, self._goal = Cursor(records[0].offset if records else first), None
            self._state.advance(self.partition, self.cursor, [], 0)
        if not records:
            self.mark = self._state.marks.after_reading_all(min(due, time.time()), newest)
            self._goal = None
        self.unread, self.is_at_the_end, self._is_busy = records, not records, bool(records)

    def move_past(self, count: int) -> None:
        """For the first of the unread records, once all is noted of them."""
        self.cursor, self.unread = self.cursor.after(self.unread[count - 1]), self.unread[count:]
        if self._goal and self.cursor.offset >= self._goal.end:
            self.mark, self._goal = self._goal.mark, None

    def finish(self) -> None:
        if self.reading and self.reading.done():
            reading, self.reading = self.reading, None
            if reading.exception():
                self.is_at_the_end = False
            reading.result()

    async def stop(self) -> None:
        reading, self.reading, self.is_at_the_end = self.reading, None, False
        if reading:
            reading.cancel()
            await asyncio.gather(reading, return_exceptions=True)
