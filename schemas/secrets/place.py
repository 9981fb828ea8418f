"""Where a secret lies: its tag, which its publisher and its recipients can each work out."""

import hashlib
from dataclasses import dataclass
from typing import Self

from keytide.reporting.errors import about
from keytide.reporting.text import quoted
from keytide.schemas.names import Recipient, canonical

TAG_SIZE = 32


def _hash(label: bytes, *parts: bytes) -> bytes:
    framed = (len(part).to_bytes(4) + part for part in (b"keytide/1/" + label, *parts))
    return hashlib.sha256(b"".join(framed)).digest()


def tag_of(authority: bytes, publisher: str, locator: bytes) -> bytes:
    """A relay can tell whose tag it is, and not which secret's."""
    return _hash(b"secret-tag", authority, publisher.encode(), locator)


def canonical_secret(text: str) -> str:
    with about("the secret's name"):
        return canonical(text)


@dataclass(frozen=True)
class Place:
    """All of it is canonical."""

    authority: bytes
    publisher: str
    recipient: Recipient
    name: str

    @classmethod
    def of(cls, authority_id: str, publisher: str, recipient: Recipient, name: str) -> Self:
        return cls(bytes.fromhex(authority_id), canonical(publisher), recipient, canonical_secret(name))

    @property
    def locator(self) -> bytes:
        kind = bytes([self.recipient.is_group])
        return _hash(b"secret-locator", kind, self.recipient.name.encode(), self.name.encode())

    @property
    def tag(self) -> bytes:
        return tag_of(self.authority, self.publisher, self.locator)

    def __str__(self) -> str:
        return f"{quoted(self.name)} for {self.recipient}"
