"""Notices a gate's clock that is a few minutes ahead, so that tokens have expired when they come.

The updates show only a clock that is wrong by a period. Anyone can send expired tokens, so this warns, and decides
nothing.
"""

import logging
import math
import time

from keytide.schemas.periods import format_time

log = logging.getLogger("keytide.gate")

_ENOUGH = 3
"""Tokens with different expiries. One device that keeps sending its old token is no sign."""
_LATELY = 60


class ClockWatch:
    def __init__(self) -> None:
        self._expiries: frozenset[int] = frozenset()
        self._true_at = self._expired_at = self._warned_at = -math.inf

    def saw_a_true_token(self) -> None:
        self._expiries, self._true_at = frozenset(), time.monotonic()

    def saw_an_expired_token(self, expires: int, now: float) -> None:
        """One that is new to the gate, and of a period that it believes."""
        self._expired_at = time.monotonic()
        if len(self._expiries) < _ENOUGH:
            self._expiries |= {expires}
        if self.is_suspect and time.monotonic() - self._warned_at > _LATELY:
            self._warned_at = time.monotonic()
            log.warning(
                "new tokens have expired when they come, the last one %.0f s before. This machine's clock says %s: "
                "if that is ahead, set it, and otherwise check the devices' clocks",
                now - expires,
                format_time(now),
            )

    @property
    def is_suspect(self) -> bool:
        lately = time.monotonic() - _LATELY
        return len(self._expiries) >= _ENOUGH and self._true_at < lately < self._expired_at
