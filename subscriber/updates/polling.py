"""When to ask for the head again. No I/O.

A device asks when its clock says that a period begins. That clock may be wrong, so it also asks in between: often after
anything unexpected, and then less and less.
"""

import random

from keytide.schemas.periods import Schedule

_SHORTEST, _LONGEST = 0.5, 300
_GROWTH = 0.25
_ON_TIME = 60
_METERED_DELAY = 2
_SHRINKING = 0.95


class Polling:
    def __init__(self, schedule: Schedule, now: float) -> None:
        self._schedule = schedule
        self._newest: int | None = None
        self._surprised_at = now

    def surprise(self, now: float) -> None:
        self._surprised_at = now

    def saw(self, newest: int | None, now: float, clock: float) -> None:
        """`now` is on a steady timer, and `clock` is the time of day."""
        if newest is not None and (self._newest is None or newest > self._newest):
            if not 0 <= clock - self._schedule.start(newest) < _ON_TIME:
                self.surprise(now)
            self._newest = newest

    def pause(self, now: float, clock: float) -> float:
        longest = min(_LONGEST, max(1, self._schedule.length / 4))
        until_due = self._schedule.start((self._newest or 0) + 1) - clock
        waited = now - self._surprised_at
        if until_due <= 0:
            waited = min(waited, -until_due)
        # The jitter keeps a fleet from asking in step.
        pause = min(longest, max(_SHORTEST, waited * _GROWTH)) * random.uniform(0.75, 1.25)
        return min(pause, until_due + random.uniform(0.2, 0.2 + 2 * _SHORTEST)) if until_due > 0 else pause


class MeteredPolling:
    """It asks once, a little after a period begins. Only while that period is not held does it ask again."""

    def __init__(self, schedule: Schedule, now: float) -> None:
        self._schedule, self._newest = schedule, 0
        self._least = self._delay = min(_METERED_DELAY, schedule.length / 4)
        """For how long into a period it waits. That grows to what the authority has needed."""
        self._was_too_early = False

    def surprise(self, now: float) -> None:
        """It changes nothing."""

    def saw(self, newest: int | None, now: float, clock: float) -> None:
        """`newest` is what the home holds, and not a host's word."""
        newest = newest or 0
        if newest > self._newest:
            needed = clock - self._schedule.start(newest) if self._was_too_early else _SHRINKING * self._delay
            self._delay = max(self._least, min(needed, _ON_TIME / 2, self._schedule.length / 2))
        self._newest, self._was_too_early = newest, newest < self._schedule.period_at(clock)

    def pause(self, now: float, clock: float) -> float:
        length = self._schedule.length
        until_next = length - clock % length + self._delay + random.uniform(0, self._least / 2)
        if self._newest >= self._schedule.period_at(clock):
            return until_next
        grown = min(_LONGEST, length / 8, 2 * _GROWTH * (clock % length))
        return min(until_next, max(self._least, grown) * random.uniform(0.75, 1))
