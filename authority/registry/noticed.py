"""How far the journal has been gone through for notices, and which gates it has shown by then."""

from dataclasses import dataclass

from keytide.schemas import limits
from keytide.schemas.codec.records import Record

NOTICE, NO_NOTICE = "notice", "no-notice"
"""The actions of the `Answered` entries that make an exception to the rule for notices."""


@dataclass(frozen=True)
class Noticed(Record):
    """It is a mark of its own, since a released worker moves the others on and sends no notice."""

    KIND = "noticed"
    MAX_SIZE = 2 * limits.MIB

    revision: int = 0
    digest: bytes = b""
    unsealed: int = 0
    gates: tuple[tuple[str, int | None], ...] = ()
    """Each holder's id, and the period from which it is revoked."""
