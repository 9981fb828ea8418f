"""Values that a daemon reads again while it runs: certificates, passwords and tokens."""

import logging
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from keytide.reporting.errors import InputError

T = TypeVar("T")
log = logging.getLogger("keytide")

_LOOK_EVERY = 2
_requests = 0


def request_reload() -> None:
    """Every value is read again at its next use."""
    global _requests
    _requests += 1


class Reloading(Generic[T]):
    """The first reading may fail. A later one that does, as in the middle of a renewal, leaves the value as it was."""

    def __init__(self, what: str, read: Callable[[], T]) -> None:
        self._what, self._read = what, read
        self._value, self._read_at, self._requests = read(), time.monotonic(), _requests
        self._fault: str | None = None

    def __call__(self) -> T:
        """The same object for as long as nothing has changed."""
        if self._requests != _requests:
            self._fault = None
        elif time.monotonic() - self._read_at < _LOOK_EVERY:
            return self._value
        self._read_at, self._requests = time.monotonic(), _requests
        try:
            value, self._fault = self._read(), None
        except InputError as error:
            if str(error) != self._fault:
                log.warning("%s; going on with %s as before", error, self._what)
            self._fault = str(error)
            return self._value
        if value != self._value:
            log.info("took up a change in %s", self._what)
            self._value = value
        return self._value
