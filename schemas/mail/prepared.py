"""A message that is ready for the bus. However often it is posted, it has one id, and is delivered once."""

from dataclasses import dataclass, field

from keytide.schemas import limits
from keytide.schemas.codec.records import Digest, Record
from keytide.schemas.mail.message import message_id


@dataclass(frozen=True)
class Prepared(Record):
    """A message that `Outbox.prepare` has encrypted. `encode()` gives bytes to store, and `decode(data)` reads them."""

    KIND = "prepared"
    MAX_SIZE = limits.MIB

    fingerprint: Digest
    """Of the generation that it is encrypted to."""
    mailbox: int
    time_ms: int
    """The time that its period was chosen by."""
    message: bytes = field(repr=False)

    @property
    def id(self) -> str:
        """As its receivers will see it."""
        return message_id(self.message)
