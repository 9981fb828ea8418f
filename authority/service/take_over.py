"""When a worker stops waiting for the others, and publishes their partitions too. One can be stuck and yet alive."""

PATIENCE = 10
"""Seconds, beyond as long again as the worker's own share took."""


class TakeOver:
    """Its times are of a monotonic clock. Once it has begun, it lasts until every period is whole."""

    def __init__(self) -> None:
        self._awaited: int | None = None
        self._deadline = 0.0
        self._has_begun = False

    def saw(self, awaited: int | None, started: float, now: float) -> None:
        """`awaited` is the oldest period that is not whole, after this worker's own work from `started` until `now`."""
        if awaited is None:
            self._has_begun = False
        if awaited != self._awaited:
            self._awaited, self._deadline = awaited, now + PATIENCE + (now - started)

    def is_due(self, awaited: int | None, now: float) -> bool:
        if awaited is not None and awaited == self._awaited and now > self._deadline:
            self._has_begun = True
        return self._has_begun
