"""The proofs that wait to be checked by a server. Anyone can send false ones, and each costs milliseconds."""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from keytide.reporting.errors import UnavailableError
from keytide.scheme.cores import core_count

T = TypeVar("T")

_WAITING_FOR_EACH_THREAD = 512
_NICENESS = 10


class BusyError(UnavailableError):
    pass


def _give_way() -> None:
    """Only on Linux has a thread a priority of its own."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)


class Backlog:
    """It is bounded, and leaves a core to the requests that need no curve work."""

    def __init__(self) -> None:
        threads = max(1, core_count() - 1)
        self._pool = ThreadPoolExecutor(threads, "proofs", _give_way)
        self._room = threading.Semaphore(threads * _WAITING_FOR_EACH_THREAD)

    def add(self, work: Callable[[], T]) -> Future[T]:
        """Work whose client has gone is skipped, and keeps its room until then. Or the queue would have no bound."""
        if not self._room.acquire(blocking=False):
            raise BusyError("too many proofs are waiting to be checked")
        outcome: Future[T] = Future()

        def run() -> None:
            self._room.release()
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(work())
                except Exception as error:
                    outcome.set_exception(error)

        self._pool.submit(run)
        return outcome

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
