"""How many requests to have under way at once. No I/O.

A fast link with a long way needs many. On a slow one they would share so little that each seemed to trickle.
"""

MOST = 16
_FIRST = 4
_QUICK, _SLOW = 5, 10
"""Seconds for one round of requests."""


class Pacing:
    def __init__(self) -> None:
        self.at_once = _FIRST

    def took(self, count: int, seconds: float) -> None:
        if seconds > _SLOW:
            self.at_once = max(1, int(count * _QUICK / seconds))
        elif seconds < _QUICK and count == self.at_once:
            self.at_once = min(MOST, 2 * count)

    def failed(self) -> None:
        self.at_once = max(1, self.at_once // 4)
