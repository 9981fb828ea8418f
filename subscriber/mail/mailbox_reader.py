"""Reads one mailbox of the message topic."""

import asyncio

from keytide.bus.base import BusRecord, Log
from keytide.bus.cursor import Cursor, read_on
from keytide.reporting.text import counted
from keytide.schemas.topics import Topic
from keytide.subscriber.mail.mail_state import Mailbox

_LONG_POLL = 25


class MailReader:
    """One partition of the message topic. A read that waits goes on in the background."""

    def __init__(self, bus: Log, topic: Topic, partition: int, mailbox: Mailbox) -> None:
        self._bus, self._topic, self._mailbox = bus, topic, mailbox
        self.partition, self.cursor = partition, mailbox.cursor(partition)
        self.unread: list[BusRecord] = []
        self.is_at_the_end = False
        self.reading: asyncio.Task[None] | None = None

    def start(self, *, may_wait: bool) -> None:
        """The first read after any records does not wait, so that the end of the topic shows."""
        if self.reading is None and not self.unread:
            self.reading = asyncio.create_task(self._read(_LONG_POLL if may_wait and self.is_at_the_end else 0))

    async def _read(self, wait: float) -> None:
        records, started_over = await read_on(self._bus, self._topic, self.cursor, wait, self.partition)
        if started_over:
            first = (await self._bus.bounds(self._topic, self.partition)).start
            self._tell_what_is_lost(first)
            self.cursor = Cursor(records[0].offset if records else first)
            self._mailbox.advance(self.partition, self.cursor, [], 0)
        self.unread, self.is_at_the_end = records, not records

    def _tell_what_is_lost(self, first: int) -> None:
        reached = self.cursor.offset or self._mailbox.read_before(self.partition)
        if 0 < reached < first:
            lost = counted(first - reached, "message")
            self._mailbox.notes.tell_of_a_loss(f"{lost} aged out of the bus unread; any for this holder are lost")
        elif first < self.cursor.offset:
            self._mailbox.notes.tell_of_a_loss(
                "the message topic has been made anew; any mail that was unread on the old one is gone"
            )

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
