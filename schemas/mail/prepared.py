"""A message that is ready for the bus. However often it is posted, it has one id, and is delivered once."""

import hashlib
from dataclasses import field

from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.records import Digest, Record
from keytide.schemas.mail.message import message_id


@frozen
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
    digest: Digest = field(default=b"", repr=False)
    """Of the other fields, and worked out if it is left out. No relay can tell that a message is damaged."""

    def __post_init__(self) -> None:
        if not self.digest:
            object.__setattr__(self, "digest", self._true_digest())

    def _true_digest(self) -> bytes:
        numbers = self.mailbox.to_bytes(8) + self.time_ms.to_bytes(8)
        return hashlib.sha256(self.fingerprint + numbers + self.message).digest()

    def validate(self) -> None:
        """Raises `InputError` if the digest does not fit. `decode` calls this."""
        if self.digest != self._true_digest():
            raise InputError("the prepared record is damaged; send the message anew")

    @property
    def id(self) -> str:
        """As its receivers will see it."""
        return message_id(self.message)
