"""The message topic, shared among a relay's clients: one wait for each mailbox, and one write for many messages."""

import asyncio
import hashlib
import logging
import time
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from keytide.bus.base import Bus, BusRecord, MissingTopicError, OutOfRangeError, TooLargeError
from keytide.reporting.errors import UnavailableError
from keytide.reporting.text import counted
from keytide.schemas import limits
from keytide.schemas.mail.page import MOST_RECORDS, MailDigest, MailPage
from keytide.schemas.topics import Topic

log = logging.getLogger("keytide.relay")

_PAGE_BYTES = 256 * limits.KIB
_FRESH_FOR = 0.5
_KEPT_PAGES = 16
_BUS_WAIT = 20


@dataclass(eq=False)
class _Post:
    partition: int
    message: bytes
    time: float
    outcome: "asyncio.Future[UnavailableError | None]" = field(default_factory=asyncio.Future)


@dataclass(frozen=True)
class Question:
    mailbox: int
    offset: int
    size: int
    is_repeated: bool
    """Whether the answer names the question. Released clients read only one that does not."""
    is_for_digests: bool = False


@dataclass(frozen=True)
class _Page:
    encoded: bytes
    has_records: bool


def _as_served(record: BusRecord) -> tuple[int, int, bytes]:
    value = record.value if len(record.value) <= limits.BUS_RECORD_SIZE else b""
    return record.offset, min(round(record.time * 1000), 2**62), value


class Mailboxes:
    def __init__(self, bus: Bus, topic: Topic) -> None:
        self._bus, self._topic = bus, topic
        self._reading = asyncio.Semaphore(8)
        self._pages: OrderedDict[Question, tuple[float, asyncio.Task[_Page]]] = OrderedDict()
        self._waits: dict[int, tuple[int, asyncio.Task[None]]] = {}
        self._posts: list[_Post] = []
        self._has_posts = asyncio.Event()

    async def bounds(self, partition: int) -> MailPage:
        async with self._reading:
            held = await self._bus.bounds(self._topic, partition)
        return MailPage(held.start, held.stop)

    async def _read_digests(self, mailbox: int, offset: int) -> _Page:
        try:
            async with self._reading:
                records = await self._bus.read(self._topic, mailbox, offset, size=1)
        except OutOfRangeError:
            records = []
        if not records:
            return _Page(MailDigest(mailbox, offset).encode(), has_records=False)
        _, time_ms, value = _as_served(records[0])
        anchor = BusRecord(offset, time_ms / 1000, value).anchor()  # Of the record as its reader got it.
        digests = MailDigest(mailbox, offset, time_ms, hashlib.sha256(value).digest(), anchor)
        return _Page(digests.encode(), has_records=True)

    async def _read(self, question: Question, earlier: _Page | None) -> _Page:
        if question.is_for_digests:
            return await self._read_digests(question.mailbox, question.offset)
        async with self._reading:
            records = await self._bus.read(self._topic, question.mailbox, question.offset, size=question.size)
            held = await self._bus.bounds(self._topic, question.mailbox)
        taken, total = list[tuple[int, int, bytes]](), 0
        for offset, time_ms, value in map(_as_served, records[:MOST_RECORDS]):
            if taken and total + len(value) > question.size:
                break  # On a slow link, small messages must not wait for a large one.
            taken.append((offset, time_ms, value))
            total += len(value) or 1
        page = MailPage(held.start, held.stop, tuple(taken))
        if question.is_repeated:
            page = replace(page, mailbox=question.mailbox, offset=question.offset)
        fresh = _Page(page.encode(), bool(taken))
        return earlier if earlier and earlier == fresh else fresh  # So that all its readers share one copy.

    def _start_reading(self, question: Question) -> "asyncio.Task[_Page]":
        _, last = self._pages.pop(question, (0, None))
        earlier = last.result() if last and last.done() and not last.cancelled() and not last.exception() else None
        task = asyncio.create_task(self._read(question, earlier))
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        self._pages[question] = (time.monotonic(), task)
        if len(self._pages) > _KEPT_PAGES:
            self._pages.popitem(last=False)
        return task

    async def _shared_read(self, question: Question) -> _Page:
        """A message to a group wakes every receiver at the same offset. It is read and encoded once for them all."""
        asked_at = time.monotonic()
        while True:
            started_at, task = self._pages.get(question, (0, None))
            if task is None or (task.done() and asked_at - started_at > _FRESH_FOR):
                return await asyncio.shield(self._start_reading(question))
            page = await asyncio.shield(task)
            # An empty page says "there is no more", which holds only for those who asked before it was read.
            if page.has_records or started_at >= asked_at:
                return page
            if self._pages.get(question, (0, task))[1] is task:
                return await asyncio.shield(self._start_reading(question))

    async def _until_more(self, partition: int, offset: int) -> None:
        try:
            await self._bus.read(self._topic, partition, offset, _BUS_WAIT, size=1)
        except OutOfRangeError:
            return
        except UnavailableError:
            await asyncio.sleep(1)  # Each waiter then reads for itself, and meets the fault.

    def _wait(self, partition: int, offset: int) -> "asyncio.Task[None]":
        waiting_at, task = self._waits.get(partition, (0, None))
        if task is None or task.done() or offset < waiting_at:
            task = asyncio.create_task(self._until_more(partition, offset))
            self._waits[partition] = (offset, task)
        return task

    async def page(self, question: Question, wait: float) -> bytes:
        deadline = time.monotonic() + wait
        question = replace(question, size=1 if question.size < _PAGE_BYTES else _PAGE_BYTES)
        while not (page := await self._shared_read(question)).has_records:
            if (remaining := deadline - time.monotonic()) <= 0:
                break
            await asyncio.wait([self._wait(question.mailbox, question.offset)], timeout=remaining)
        return page.encoded

    async def _has_news(self, mailbox: int, offset: int) -> bool:
        """It reads the page that the receiver will ask for next. An offset that is not held is news too."""
        try:
            return (await self._shared_read(Question(mailbox, offset, _PAGE_BYTES, is_repeated=True))).has_records
        except OutOfRangeError:
            return True

    async def with_news(self, offsets: Mapping[int, int], wait: float) -> list[int]:
        """The mailboxes that have something at their offsets, as soon as one has. None, once the wait is over."""
        deadline = time.monotonic() + wait
        while not (found := [each for each, offset in offsets.items() if await self._has_news(each, offset)]):
            if (remaining := deadline - time.monotonic()) <= 0:
                break
            waits = [self._wait(each, offset) for each, offset in offsets.items()]
            await asyncio.wait(waits, timeout=remaining, return_when=asyncio.FIRST_COMPLETED)
        return found

    async def digests(self, mailbox: int, offset: int) -> bytes:
        """All who were woken by one message ask this of the same record, and share one reading of it."""
        question = Question(mailbox, offset, size=1, is_repeated=True, is_for_digests=True)
        return (await self._shared_read(question)).encoded

    async def post(self, partition: int, message: bytes, seconds: float) -> None:
        """Returns once the bus has it."""
        self._posts.append(post := _Post(partition, message, seconds))
        self._has_posts.set()
        try:
            fault = await asyncio.shield(post.outcome)
        finally:
            if post in self._posts:  # Its client has gone.
                self._posts.remove(post)
        if fault:
            raise fault

    async def _write(self, posts: list[_Post]) -> None:
        fault = None
        try:
            records = [(post.partition, post.message) for post in posts]
            await self._bus.append(self._topic, records, [post.time for post in posts])
        except UnavailableError as error:
            if len(posts) > 1 and isinstance(error, TooLargeError | MissingTopicError):
                # One of them is the cause. Any that is written twice keeps its id.
                await self._write(posts[: len(posts) // 2])
                return await self._write(posts[len(posts) // 2 :])
            log.warning("cannot take %s: %s", counted(len(posts), "message"), error)
            fault = error
        for post in posts:
            post.outcome.set_result(fault)

    async def write_forever(self) -> None:
        while await self._has_posts.wait():
            posts, self._posts = self._posts, []
            self._has_posts.clear()
            await self._write(posts)
