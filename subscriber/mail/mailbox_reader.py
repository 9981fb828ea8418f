"""Reads one mailbox of the message topic."""

import asyncio
import time

from keytide.bus.base import BusRecord, Log
from keytide.bus.cursor import Cursor, read_on
from keytide.schemas.topics import Topic
from keytide.subscriber.mail.mail_state import MailState
from keytide.subscriber.mail.marks import Goal
from keytide.subscriber.mail.rules import loss_on_starting_over

_LONG_POLL = 25


class MailboxReader:
    """One partition of the message topic. A read that waits goes on in the background.

    A record gets its mark when it is fetched. So the mark can rise while the cursor waits for a caller, who may never
    come back.
    """

    def __init__(self, bus: Log, topic: Topic, partition: int, state: MailState, tolerance: int) -> None:
        self._bus, self._topic, self._state = bus, topic, state
        self._marks, self._place = state.marks, state.place(partition)
        self.partition, self.cursor = partition, state.cursor(partition)
        self.unread: list[BusRecord] = []
        self.is_at_the_end = self.has_been_tried = False
        self.mark = 0
        """The one that follows from the last moment whose mail has all been fetched."""
        self._newest_goal: Goal | None = None
        self._first_end: int | None = None
        """Where the mailbox ended when this reader first asked, since it was made or stopped."""
        # The mark stands still during a wait, so that must be short beside the tolerance.
        self._long_poll = min(_LONG_POLL, max(1, tolerance // 4))
        self.reading: asyncio.Task[None] | None = None

    @property
    def has_caught_up(self) -> bool:
        """With all that was there when it was made or stopped. In a busy mailbox, no read finds nothing."""
        return self.is_at_the_end or (self._first_end is not None and self.cursor.offset >= self._first_end)

    def start(self, *, may_wait: bool) -> None:
        """The first read after any records does not wait, so that the end of the topic shows."""
        if self.reading is None and not self.unread:
            self.reading = asyncio.create_task(self._read(self._long_poll if may_wait and self.is_at_the_end else 0))

    async def check_the_marks(self) -> None:
        """For after records have been fetched, and before they are judged: the topic may have been made anew."""
        end = self._marks.end_of(self._place)
        if end and not await end.holds(self._bus, self._topic, self.partition):
            self._marks.forget_place(self._place)
        # The earlier releases move the cursor and note no mark. Those records keep the one that stands now.
        self._marks.read_up_to(self._place, self.cursor)

    async def _look_for_the_end(self) -> Goal | None:
        """This costs a request for each period, and one for catching up."""
        mark = self._marks.after_reading_all(time.time(), self._marks.newest_period())
        known = max(self.mark, self._marks.current(), self._newest_goal.mark if self._newest_goal else 0)
        if mark > known or (self.has_been_tried and self._first_end is None):
            return Goal((await self._bus.bounds(self._topic, self.partition)).stop, mark)
        return None

    async def _start_over(self, records: list[BusRecord]) -> None:
        first = (await self._bus.bounds(self._topic, self.partition)).start
        read_before = self._state.furthest_cursor(self.partition).offset
        if loss := loss_on_starting_over(self.cursor.offset, read_before, first):
            self._state.notes.tell_of_a_loss(loss)
        self.cursor, self._newest_goal = Cursor(records[0].offset if records else first), None
        self._state.advance(self.partition, self.cursor, [], 0)

    def _note_fetched(self, end: Cursor) -> None:
        """The home keeps one goal until the mark has risen to it, so that many short runs get there too."""
        self._marks.read_up_to(self._place, end)
        kept, newest = self._marks.goal_of(self._place), self._newest_goal
        for goal in (kept, newest):
            if goal and end.offset >= goal.end:
                self.mark = max(self.mark, goal.mark)
        if kept is None and newest and newest.mark > max(self.mark, self._marks.current()):
            self._marks.set_goal(self._place, newest)

    async def _read(self, wait: float) -> None:
        goal = None if self.is_at_the_end else await self._look_for_the_end()
        due, newest = time.time() + wait, self._marks.newest_period()
        records, started_over = await read_on(self._bus, self._topic, self.cursor, wait, self.partition)
        if started_over:
            await self._start_over(records)
        if self._marks.end_of(self._place) != self.cursor:  # Otherwise the read has checked it.
            await self.check_the_marks()
        self._newest_goal = goal or self._newest_goal
        if goal and self._first_end is None:
            self._first_end = goal.end
        if records:
            self._note_fetched(self.cursor.after(records[-1]))
        else:
            self.mark = self._marks.after_reading_all(min(due, time.time()), newest)
        self.unread, self.is_at_the_end = records, not records

    def move_past(self, count: int) -> None:
        """For the first of the unread records, once all is noted of them."""
        self.cursor, self.unread = self.cursor.after(self.unread[count - 1]), self.unread[count:]

    def finish(self) -> None:
        if self.reading and self.reading.done():
            reading, self.reading, self.has_been_tried = self.reading, None, True
            if reading.exception():
                self.is_at_the_end = False
            reading.result()

    async def stop(self) -> None:
        reading, self.reading, self.is_at_the_end = self.reading, None, False
        self._first_end = None
        if reading:
            reading.cancel()
            await asyncio.gather(reading, return_exceptions=True)
