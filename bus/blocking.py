"""A bus for code that is not async. It may be called from any thread, one with a running loop, or a forked child."""

import asyncio
import os
import selectors
import threading
from collections.abc import Coroutine, Iterator, Sequence
from typing import Any, TypeVar

from keytide.bus.base import Bus, BusRecord
from keytide.schemas.errors import UnavailableError
from keytide.schemas.forking import ProcessLock
from keytide.schemas.topics import Topic

T = TypeVar("T")


class _LoopThread:
    """An event loop in a thread of its own."""

    def __init__(self) -> None:
        # Not epoll, whose state a forked child shares: tidying up there would deafen the parent.
        self._loop = asyncio.SelectorEventLoop(selectors.PollSelector())
        self._thread = threading.Thread(target=self._loop.run_forever, name="bus", daemon=True)
        self._thread.start()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    def stop(self) -> None:
        self.run(_cancel_other_tasks())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


async def _cancel_other_tasks() -> None:
    if others := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in others:
            task.cancel()
        await asyncio.wait(others, timeout=1)


def run_blocking(work: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` that also works where a loop is running already, as in a notebook."""
    loop = _LoopThread()
    try:
        return loop.run(work)
    finally:
        loop.stop()


class BlockingBus:
    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self._loops: dict[int, _LoopThread] = {}
        """By process. A forked child has its parent's loop, but not the thread that runs it."""
        self._lock = ProcessLock()
        self._closed = False

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs a coroutine that uses `self.bus`."""
        with self._lock:
            if self._closed:
                work.close()
                raise UnavailableError("this has been closed; open it again")
            if os.getpid() not in self._loops:
                self._loops[os.getpid()] = _LoopThread()
            loop = self._loops[os.getpid()]
        return loop.run(work)

    def append(self, topic: Topic, records: Sequence[tuple[int, bytes]], time: float | None = None) -> None:
        self.run(self.bus.append(topic, records, time))

    def bounds(self, topic: Topic, partition: int = 0) -> range:
        return self.run(self.bus.bounds(topic, partition))

    def scan(self, topic: Topic, partition: int, offsets: range) -> Iterator[BusRecord]:
        offset = offsets.start
        while offset < offsets.stop and (records := self.run(self.bus.read(topic, partition, offset))):
            yield from (record for record in records if record.offset < offsets.stop)
            offset = records[-1].offset + 1

    def close(self) -> None:
        with self._lock:
            self._closed = True
            loop = self._loops.pop(os.getpid(), None)
        if loop:
            loop.run(self.bus.close())
            loop.stop()
