"""How daemons ride out a fault: they say so once, wait a little longer each time, and never give up."""

import asyncio
import logging
import random
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from keytide.reporting.errors import KeytideError, explain, explain_in_public

_FIRST_DELAY = 0.2
_REPEAT_AFTER = 60


class Retry:
    """`async with retry():` in a loop swallows a fault and pauses. With `enabled` off, faults pass through."""

    def __init__(self, log: logging.Logger, *, enabled: bool = True, longest: float = 5) -> None:
        self._log = log
        self._enabled = enabled
        self._longest = longest
        self._delay = _FIRST_DELAY
        self._said_at = 0.0
        self.fault: str | None = None
        self.public_fault: str | None = None

    @asynccontextmanager
    async def __call__(self) -> AsyncIterator[None]:
        try:
            yield
        except (KeytideError, OSError) as error:
            if not self._enabled:
                raise
            if explain(error) != self.fault or time.monotonic() - self._said_at > _REPEAT_AFTER:
                self.fault, self._said_at = explain(error), time.monotonic()
                self._log.warning("%s; retrying", self.fault)
            self.public_fault = explain_in_public(error)
            # The jitter keeps a fleet from coming back in step.
            await asyncio.sleep(self._delay * random.uniform(0.5, 1))
            self._delay = min(2 * self._delay, self._longest)
        else:
            self.succeeded()

    def succeeded(self) -> None:
        """For work that does not end when it goes well."""
        if self.fault:
            self._log.info("working again")
        self.fault, self.public_fault, self._delay = None, None, _FIRST_DELAY
