"""Runs coroutines for code that is not async, wherever it is called from."""

import asyncio
import selectors
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor
from typing import Any, TypeVar, TypeVarTuple

from keytide.runtime.threads import in_a_thread

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class _Loop(asyncio.SelectorEventLoop):
    """asyncio's own executor takes no work once the main thread has ended, though other threads go on."""

    def run_in_executor(self, executor: Executor | None, func: Callable[[*Ts], T], *args: *Ts) -> asyncio.Future[T]:
        if executor is not None:
            return super().run_in_executor(executor, func, *args)
        return asyncio.wrap_future(in_a_thread(lambda: func(*args)), loop=self)


class LoopThread:
    """An event loop in a thread of its own."""

    def __init__(self) -> None:
        # Not epoll, whose state a forked child shares: tidying up there would deafen the parent.
        self._loop = _Loop(selectors.PollSelector())
        self._thread = threading.Thread(target=self._loop.run_forever, name="bus", daemon=True)
        self._thread.start()
        self._started: list[object] = []

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    def start(self, work: Coroutine[Any, Any, object]) -> None:
        """It runs until `stop`."""
        self._started.append(asyncio.run_coroutine_threadsafe(work, self._loop))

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
    loop = LoopThread()
    try:
        return loop.run(work)
    finally:
        loop.stop()
