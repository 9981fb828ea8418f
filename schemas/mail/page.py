"""A stretch of one mailbox, as a relay hands it to a receiver."""

from dataclasses import dataclass

from keytide.schemas import limits
from keytide.schemas.codec.records import Record

MOST_RECORDS = 1000


@dataclass(frozen=True, repr=False)
class MailPage(Record):
    KIND = "mail"
    MAX_SIZE = 2 * limits.MIB
    ADDED_IN_2 = ("mailbox", "offset")

    first: int
    end: int
    """The offsets that the mailbox holds are from `first` up to this one."""
    records: tuple[tuple[int, int, bytes], ...] = ()
    """Offset, time in milliseconds and message. An empty message only moves the reader on."""
    mailbox: int | None = None
    offset: int | None = None
    """With `mailbox`, the question that this answers, since a cache may hand it to someone who asked another."""
