"""Keeps a client that floods a gate from delaying the others."""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from keytide.proofs.backlog import Backlog, BusyError
from keytide.runtime.frozen import frozen

T = TypeVar("T")

_BETWEEN_REFUSALS = 0.005
_LONGEST_PAUSE = 5
_CLIENTS = 10_000


@frozen
class _Job(Generic[T]):
    work: Callable[[], T]
    outcome: Future[T]


class FairBacklog(Generic[T]):
    """The clients take turns. When it is full, the one with the most proofs waiting loses its newest.

    The `Backlog` beneath has the threads and the bound. It holds one turn for each job that waits here.
    """

    def __init__(self) -> None:
        self._turns, self._lock = Backlog(), threading.Lock()
        self._waiting: OrderedDict[str, deque[_Job[T]]] = OrderedDict()

    def add(self, client: str, work: Callable[[], T]) -> Future[T]:
        job = _Job[T](work, Future())
        with self._lock:
            try:
                self._turns.add(self._do_the_next)
            except BusyError as busy:
                longest = max(self._waiting.values(), key=len)
                if len(longest) <= len(self._waiting.get(client, ())) + 1:
                    raise
                displaced = longest.pop().outcome
                if displaced.set_running_or_notify_cancel():
                    displaced.set_exception(busy)
            self._waiting.setdefault(client, deque()).append(job)
        return job.outcome

    def _do_the_next(self) -> None:
        with self._lock:
            client, jobs = self._waiting.popitem(last=False)
            job = jobs.popleft()
            if jobs:
                self._waiting[client] = jobs
        if job.outcome.set_running_or_notify_cancel():
            try:
                job.outcome.set_result(job.work())
            except Exception as error:
                job.outcome.set_exception(error)

    def close(self) -> None:
        self._turns.close()


class Pace:
    """Each client's refusals leave at a bounded rate, so that its connections wait, and do not ask again at once."""

    def __init__(self) -> None:
        self._next_turns: OrderedDict[str, float] = OrderedDict()

    def pause_for(self, client: str) -> float:
        """Seconds. It is 0 for a client that is refused only now and then."""
        now = time.monotonic()
        pause = min(max(self._next_turns.pop(client, now) - now, 0), _LONGEST_PAUSE)
        self._next_turns[client] = now + pause + _BETWEEN_REFUSALS
        if len(self._next_turns) > _CLIENTS:
            self._next_turns.popitem(last=False)
        return pause
