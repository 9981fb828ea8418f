"""Follows one line of commands, and knows how long a command has waited. Its place is kept in the registry.

The leader answers. A standby does too once a command has waited: a command acts once, however often it is read.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from keytide.authority.authority import Authority
from keytide.authority.service.commands import answer_commands
from keytide.authority.service.strangers import Strangers
from keytide.bus.base import MissingTopicError, values_of
from keytide.bus.cursor import Cursor, read_on
from keytide.runtime.retry import Retry
from keytide.schemas.topics import Lane

log = logging.getLogger("keytide.worker")

_BATCH = 500
_RELAYED_BATCH = 128
"""The registry is held for less long, and the first receipts go out sooner."""
_LOOK_EVERY = 1
_TAKE_OVER_AFTER = 3
STUCK_AFTER = 20


class CommandReader:
    """For the operators' own topic, or for one `lane` of the relayed commands."""

    def __init__(self, authority: Authority, is_leader: Callable[[], bool], lane: Lane | None = None) -> None:
        self._authority, self._is_leader, self._lane = authority, is_leader, lane
        self._bus, topics = authority.bus_copy.bus, authority.bus_copy.topics
        self._topic, self._partition = (topics.commands, 0) if lane is None else (topics.relayed, int(lane))
        self._answering, self._watching = Retry(log, longest=1), Retry(log, longest=1)
        self._arrivals: deque[tuple[int, float]] = deque()
        """The topic's end at each look since the oldest unanswered command, and the time of that look."""
        self._place, self._moved_at = Cursor(), time.monotonic()
        self._has_looked = False
        self._strangers = Strangers()

    @property
    def oldest_age(self) -> float:
        """By this worker's own watch, since a record's time is only its producer's word."""
        return time.monotonic() - self._arrivals[0][1] if self._arrivals else 0

    @property
    def _stuck_for(self) -> float:
        return min(self.oldest_age, time.monotonic() - self._moved_at)

    @property
    def fault(self) -> str | None:
        what = {None: "commands", Lane.OPERATORS: "relayed commands", Lane.TICKETS: "joins"}[self._lane]
        if fault := self._answering.public_fault or self._watching.public_fault:
            return f"{what} are not being answered: {fault}"
        if self._stuck_for > STUCK_AFTER:
            return (
                f"{what} are not being answered: one has waited {self.oldest_age:.0f} s, "
                "as behind a transaction that is left open on the topic"
            )
        return None if self._has_looked else "starting"

    def _cursor(self) -> Cursor:
        ledger = self._authority.ledger
        if self._lane is None:
            return ledger.read_mark(Cursor) or Cursor()
        return next(iter(ledger.read_marks(Cursor, [self._partition])), Cursor())

    def _create_topics(self) -> None:
        bus_copy = self._authority.bus_copy
        if self._lane is None:
            bus_copy.create_topics()
        else:
            self._bus.run(self._bus.bus.prepare(bus_copy.topics.for_joining))

    async def _look(self) -> None:
        try:
            end = await asyncio.to_thread(self._bus.run, self._bus.bus.end(self._topic, self._partition))
        except MissingTopicError:
            await asyncio.to_thread(self._create_topics)
            raise
        first = (await asyncio.to_thread(self._bus.bounds, self._topic, self._partition)).start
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
        records = self._bus.run(read_on(self._bus.bus, self._topic, cursor, _LOOK_EVERY, self._partition)).records
        if not records:  # A topic that was made anew may have as many records as the old one.
            records = self._bus.run(read_on(self._bus.bus, self._topic, cursor, 0, self._partition)).records
        if records := records[: _BATCH if self._lane is None else _RELAYED_BATCH]:
            if values := values_of(records):
                answer_commands(self._authority, values, self._lane, self._strangers)
            self._authority.ledger.write_mark(
                cursor.after(records[-1]), None if self._lane is None else self._partition
            )

    async def answer_forever(self) -> None:
        """It waits for commands in a thread of its own, since a small machine has few to share."""
        thread = ThreadPoolExecutor(1, "commands")
        try:
            while True:
                async with self._answering():
                    if self._is_leader() or self._stuck_for > _TAKE_OVER_AFTER:
                        await asyncio.get_running_loop().run_in_executor(thread, self._answer_some)
                    else:
                        await asyncio.sleep(0.1)
        finally:
            await asyncio.to_thread(thread.shutdown)
