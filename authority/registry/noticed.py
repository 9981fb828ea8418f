"""How far the journal has been gone through for notices, and which gates it has shown by then."""

import hashlib

from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.records import Record
from keytide.schemas.periods import Schedule

NOTICE, NO_NOTICE = "notice", "no-notice"
"""The actions of the `Answered` entries that make an exception to the rule for notices."""


def exception_id(action: str, slot: int, period: int) -> bytes:
    """Of such an entry, for one key and the period of its end. With it the registry can say whether there is one."""
    return hashlib.sha256(f"keytide/{action}/{slot}/{period}".encode()).digest()[:16]


def earliest_that_matters(schedule: Schedule, unsealed: int) -> int:
    """No gate would pass a key that ended before this period, with any `max_age`. The tolerance is two at most."""
    return schedule.period_at(schedule.start(unsealed - 1) - limits.NOTICE_AGE) - 2


@frozen
class Noticed(Record):
    """It is a mark of its own, since a released worker moves the others on and sends no notice."""

    KIND = "noticed"
    MAX_SIZE = 2 * limits.MIB

    revision: int = 0
    digest: bytes = b""
    unsealed: int = 0
    gates: tuple[tuple[str, int | None], ...] = ()
    """Each holder's id, and the period from which it is revoked."""
    offset: int = 0
    anchor: bytes = b""
    """A cursor on the events topic, past the last notice. It fails if the topic is made anew, or loses its tail."""
