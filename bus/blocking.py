"""A bus for code that is not async. It may be called from any thread, one with a running loop, or a forked child."""

import os
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any, TypeVar

from keytide.bus.base import Bus, BusRecord
from keytide.reporting.errors import UnavailableError
from keytide.runtime.forking import ProcessLock
from keytide.runtime.loops import LoopThread
from keytide.schemas.topics import Topic

T = TypeVar("T")


class Blocking:
    """Runs the coroutines of one thing that has connections. `close` is that thing's."""

    def __init__(self, close: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._close = close
        self._loops: dict[int, LoopThread] = {}
        """By process. A forked child has its parent's loop, but not the thread that runs it."""
        self._lock = ProcessLock()
        self._closed = False

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        with self._lock:
            if self._closed:
                work.close()
                raise UnavailableError("this has been closed; open it again")
            if os.getpid() not in self._loops:
                self._loops[os.getpid()] = LoopThread()
            loop = self._loops[os.getpid()]
        return loop.run(work)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            loop = self._loops.pop(os.getpid(), None)
        if loop:
            loop.run(self._close())
            loop.stop()


class BlockingBus(Blocking):
    def __init__(self, bus: Bus) -> None:
        super().__init__(bus.close)
        self.bus = bus

    def append(self, topic: Topic, records: Sequence[tuple[int, bytes]], time: float | None = None) -> None:
        self.run(self.bus.append(topic, records, time))

    def bounds(self, topic: Topic, partition: int = 0) -> range:
        return self.run(self.bus.bounds(topic, partition))

    def scan(self, topic: Topic, partition: int, offsets: range) -> Iterator[BusRecord]:
        offset = offsets.start
        while offset < offsets.stop and (records := self.run(self.bus.read(topic, partition, offset))):
            yield from (record for record in records if record.offset < offsets.stop)
            offset = records[-1].offset + 1
