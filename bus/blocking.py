"""A bus for code that is not async. It may be called from any thread, even one with a running loop."""

import asyncio
import threading
from collections.abc import Coroutine, Iterator, Sequence
from typing import Any, TypeVar

from keytide.bus.base import Bus, BusRecord
from keytide.schemas.topics import Topic

T = TypeVar("T")


class BlockingBus:
    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="bus", daemon=True)
        self._thread.start()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs a coroutine that uses `self.bus`."""
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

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
        if self._loop.is_closed():
            return
        self.run(self._wind_down())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _wind_down(self) -> None:
        await self.bus.close()
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=1)
