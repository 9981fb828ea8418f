"""Spreads curve work over every core. Threads suffice, as the extension releases the GIL."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from functools import partial
from itertools import chain, islice
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> Generator[R, None, None]:
    """Like `map`, in order. It runs only a few items ahead, so memory stays flat and stopping early is cheap."""
    cores, items = core_count(), iter(items)
    head = list(islice(items, 2))
    if cores == 1 or len(head) < 2:
        yield from map(function, chain(head, items))
        return
    from concurrent.futures import Future

    from keytide.runtime.threads import Pool

    pool = Pool(cores)
    running: deque[Future[R]] = deque()
    try:
        for item in chain(head, items):
            running.append(pool.submit(partial(function, item)))
            if len(running) > 4 * cores:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()
        pool.close()
