"""A ticket: one line of text that lets its bearer enrol, within limits that the authority enforces."""

import base64
import hashlib
import re
from collections.abc import Iterator
from itertools import islice
from typing import Annotated, Self

from keytide.reporting.errors import InputError, VersionError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.codec.records import Digest, PublicKey, Record

PREFIX = "ktticket_"
_GAP = r"[\s>\u200b\ufeff]"
"""What mail puts into a long line."""
_START = re.compile(f"{_GAP}*".join(PREFIX))
_PIECE = re.compile(f"{_GAP}*([A-Za-z0-9_-]+)")
_CHECKSUM_SIZE = 4
_MOST_TRIED = 16


def ticket_id(public_key: bytes) -> bytes:
    return hashlib.sha256(public_key).digest()[:8]


@frozen(repr=False)
class Ticket(Record):
    """It is a secret. No error quotes any part of it."""

    KIND = "ticket"
    MAX_SIZE = 4 * limits.KIB
    ADDED_IN_2 = ("authority",)

    seed: Annotated[bytes, 32]
    fingerprint: Digest
    address: str
    name: str | None
    authority: Annotated[bytes, 8] | None = None
    """Its id, which a bus's topics are named by. The first generation's fingerprint begins with it."""

    @property
    def authority_id(self) -> str:
        return (self.authority or self.fingerprint[:8]).hex()

    @property
    def key(self) -> SigningKey:
        return SigningKey(self.seed)

    @property
    def id(self) -> bytes:
        return ticket_id(self.key.public_bytes)

    def to_text(self) -> str:
        data = self.encode()
        checked = data + hashlib.sha256(data).digest()[:_CHECKSUM_SIZE]
        return PREFIX + base64.urlsafe_b64encode(checked).decode().rstrip("=")

    @classmethod
    def find_in(cls, text: str) -> Self:
        """In a link, say, or in mail that has broken its line."""
        for start in islice(_START.finditer(text), _MOST_TRIED):
            for body in _bodies(text, start.end()):
                if data := _checked(body):
                    return cls._decode(data)
        if PREFIX in text.lower():
            raise InputError("the ticket is damaged or cut short; copy it again, whole")
        raise InputError(f"it holds no ticket, which is one line that begins with {PREFIX}")

    @classmethod
    def _decode(cls, data: bytes) -> Self:
        try:
            return cls.decode(data)
        except VersionError:
            raise
        except InputError:
            raise InputError("the ticket is malformed") from None


def _bodies(text: str, position: int) -> Iterator[str]:
    """With one more piece each time, since only the checksum shows where a broken line ends."""
    body = ""
    while len(body) <= 2 * Ticket.MAX_SIZE and (piece := _PIECE.match(text, position)):
        body, position = body + piece[1], piece.end()
        yield body


def _checked(body: str) -> bytes | None:
    if len(body) % 4 == 1:
        return None
    checked = base64.urlsafe_b64decode(body + "=" * (-len(body) % 4))
    data, checksum = checked[:-_CHECKSUM_SIZE], checked[-_CHECKSUM_SIZE:]
    return data if hashlib.sha256(data).digest()[:_CHECKSUM_SIZE] == checksum else None


@frozen
class Terms(Record):
    """What a new ticket is to allow. It is for one `name`, or for the names that fit `pattern`."""

    KIND = "ticket-terms"

    key: PublicKey
    name: str | None
    pattern: str | None
    groups: tuple[str, ...]
    uses: int
    lifetime: int
    """In seconds, by the authority's clock."""
    adds_device: bool
