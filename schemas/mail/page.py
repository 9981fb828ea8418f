"""A stretch of one mailbox, or the digests of one record, as a relay hands them to a receiver."""

from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.records import Digest, Record

MOST_RECORDS = 1000


@frozen(repr=False)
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


@frozen(repr=False)
class MailDigest(Record):
    """Stands for the one record that a page from `offset` begins with, so that a reader need not fetch it again."""

    KIND = "mail-digest"
    MAX_SIZE = limits.KIB

    mailbox: int
    offset: int
    """With `mailbox`, the question that this answers."""
    time_ms: int | None = None
    """None, like the rest, if the mailbox holds no such record."""
    digest: Digest | None = None
    """Of its message."""
    anchor: Digest | None = None
    """Of its time and its message together, as stored cursors have it."""
