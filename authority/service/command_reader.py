"""Follows the commands topic, and knows how long a command has waited. Its place is kept in the registry.

The leader answers. A standby does too once a command has waited: a command acts once, however often it is read.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable

from keytide.authority.authority import Authority
from keytide.authority.service.commands import answer_commands
from keytide.bus.base import MissingTopicError, values_of
from keytide.bus.cursor import Cursor, read_on
from keytide.runtime.retry import Retry

log = logging.getLogger("keytide.worker")

_BATCH = 500
_LOOK_EVERY = 1
_TAKE_OVER_AFTER = 3
STUCK_AFTER = 20


class CommandReader:
    def __init__(self, authority: Authority, is_leader: Callable[[], bool]) -> None:
        self._authority, self._is_leader = authority, is_leader
        self._bus, self._topic = authority.bus_copy.bus, authority.bus_copy.topics.commands
        self._answering, self._watching = Retry(log, longest=1), Retry(log, longest=1)
        self._arrivals: deque[tuple[int, float]] = deque()
        """The topic's end at each look since the oldest unanswered command, and the time of that look."""
        self._place, self._moved_at = Cursor(), time.monotonic()
        self._has_looked = False

    @property
    def oldest_age(self) -> float:
        """By this worker's own watch, since a record's time is only its producer's word."""
        return time.monotonic() - self._arrivals[0][1] if self._arrivals else 0

    @property
    def _stuck_for(self) -> float:
        return min(self.oldest_age, time.monotonic() - self._moved_at)

    @property
    def fault(self) -> str | None:
        if fault := self._answering.public_fault or self._watching.public_fault:
            return f"commands are not being answered: {fault}"
        if self._stuck_for > STUCK_AFTER:
            return (
                f"commands are not being answered: one has waited {self.oldest_age:.0f} s, "
                "as behind a transaction that is left open on the topic"
            )
        return None if self._has_looked else "starting"

    def _cursor(self) -> Cursor:
        return self._authority.ledger.read_mark(Cursor) or Cursor()

    async def _look(self) -> None:
        try:
            end = await asyncio.to_thread(self._bus.run, self._bus.bus.end(self._topic, 0))
        except MissingTopicError:
            await asyncio.to_thread(self._authority.bus_copy.create_topics)
            raise
        first = (await asyncio.to_thread(self._bus.bounds, self._topic)).start
        place = await asyncio.to_thread(self._cursor)
        if place != self._place:
            self._place, self._moved_at = place, time.monotonic()
        answered = max(first, place.offset if place.offset <= end else 0)  # Past the end, the topic is new.
        while self._arrivals and not answered < self._arrivals[0][0] <= end:
            self._arrivals.popleft()
        if end > (self._arrivals[-1][0] if self._arrivals else answered):
            self._arrivals.append((end, time.monotonic()))
        self._has_looked = True

    async def watch_forever(self) -> None:
        while True:
            async with self._watching():
                await self._look()
                await asyncio.sleep(_LOOK_EVERY)

    def _answer_some(self) -> None:
        cursor = self._cursor()
        records = self._bus.run(read_on(self._bus.bus, self._topic, cursor, _LOOK_EVERY)).records
        if not records:  # A topic that was made anew may have as many records as the old one.
            records = self._bus.run(read_on(self._bus.bus, self._topic, cursor)).records
        if records := records[:_BATCH]:
            if values := values_of(records):
                answer_commands(self._authority, values)
            self._authority.ledger.write_mark(cursor.after(records[-1]))

    async def answer_forever(self) -> None:
        while True:
            async with self._answering():
                if self._is_leader() or self._stuck_for > _TAKE_OVER_AFTER:
                    await asyncio.to_thread(self._answer_some)
                else:
                    await asyncio.sleep(0.1)
