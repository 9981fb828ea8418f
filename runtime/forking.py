"""Locks and cached values that a forked child can use. A child has only the thread that forked.

What another thread held at that moment would otherwise stay held for ever.
"""

import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

T = TypeVar("T")


class ProcessLock:
    """A lock between the threads of one process. A forked child starts with it free."""

    def __init__(self) -> None:
        self._locks: dict[int, threading.Lock] = {}

    def _own(self) -> threading.Lock:
        return self._locks.setdefault(os.getpid(), threading.Lock())

    def __enter__(self) -> None:
        self._own().acquire()

    def __exit__(self, *_: object) -> None:
        self._own().release()


class _Cached(Generic[T]):
    """`functools.cached_property` without the lock that Python 3.11 gives it. Threads that race get the same value."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> "T | Self":
        if instance is None:
            return self
        value: T = vars(instance).setdefault(self._compute.__name__, self._compute(instance))
        return value


if TYPE_CHECKING:
    from builtins import property as cached  # To a reader of the value, that is what it is.
else:
    cached = _Cached

__all__ = ["ProcessLock", "cached"]
