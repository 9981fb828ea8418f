"""Runs functions in threads. Unlike `ThreadPoolExecutor`, this goes on working once the main thread has ended."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")


def _settle(outcome: Future[T], work: Callable[[], T]) -> None:
    if outcome.set_running_or_notify_cancel():
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)


def in_a_thread(work: Callable[[], T]) -> Future[T]:
    """The process does not end before the work does."""
    outcome: Future[T] = Future()
    threading.Thread(target=_settle, args=(outcome, work), daemon=False).start()
    return outcome


class Pool:
    """A fixed number of threads, for a caller that waits for their results."""

    def __init__(self, size: int) -> None:
        self._queue: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(size)]
        for thread in self._threads:
            thread.start()

    def _work(self) -> None:
        while job := self._queue.get():
            job()

    def submit(self, work: Callable[[], T]) -> Future[T]:
        outcome: Future[T] = Future()
        self._queue.put(partial(_settle, outcome, work))
        return outcome

    def close(self) -> None:
        """Waits for all the work that has not been cancelled."""
        for _ in self._threads:
            self._queue.put(None)
        if not sys.is_finalizing():  # By then the threads cannot run.
            for thread in self._threads:
                thread.join()
