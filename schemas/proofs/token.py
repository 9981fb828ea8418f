"""Proofs that travel in an HTTP header: a token for a gate, and a member's proof on a post to a relay."""

import base64
import hashlib
import re
from dataclasses import field
from typing import Self
from urllib.parse import quote

from keytide.reporting.errors import InputError
from keytide.runtime.forking import cached
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.records import Record
from keytide.schemas.proofs.proof import Proof

MEMBER_HEADER = "Keytide-Member"
"""On a post. `Authorization` may be taken by a proxy's login, or by the relay's own token."""
MEMBERS_OF_HEADER = "Keytide-Members-Of"
"""On a relay's 401: the group that it takes mail from."""

_BASE64URL = re.compile(r"[A-Za-z0-9_-]+")
_PLAIN = "".join(char for char in map(chr, range(0x20, 0x7F)) if char not in "%,+")


def name_in_header(name: str) -> str:
    """Plain ASCII stays. All else is percent-encoded, so that no name can end a header or split a list."""
    return quote(name, safe=_PLAIN)


def to_header(record: Record) -> str:
    return base64.urlsafe_b64encode(record.encode()).decode().rstrip("=")


def from_header(text: str) -> bytes:
    if len(text) > limits.TOKEN_LENGTH:
        raise InputError(f"the token is over the limit of {limits.TOKEN_LENGTH:,} characters")
    if not _BASE64URL.fullmatch(text) or len(text) % 4 == 1:
        raise InputError("it is not a Keytide token")
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


def check_audience(audience: str) -> str:
    """It is compared as it is, so it must have nothing that the eye would miss."""
    is_plain = audience.isascii() and audience.isprintable() and " " not in audience
    if not is_plain or not 1 <= len(audience) <= limits.AUDIENCE_LENGTH:
        raise InputError(
            f"an audience is 1 to {limits.AUDIENCE_LENGTH} ASCII characters with no space, such as api.example.org"
        )
    return audience


def token_digest(audience: str, expires: int) -> bytes:
    return hashlib.sha256(expires.to_bytes(8) + audience.encode()).digest()


def post_digest(mailbox: int, time_ms: int, message: bytes) -> bytes:
    """A member proves each post anew. So the proof admits no other message, and links no two."""
    return hashlib.sha256(mailbox.to_bytes(8) + time_ms.to_bytes(8) + message).digest()


@frozen(repr=False)
class Token(Record):
    """Whoever has it can use it until it expires, so it is never shown."""

    KIND = "token"
    MAX_SIZE = limits.PROOF_SIZE + limits.KIB

    audience: str
    expires: int
    """In unix seconds."""
    encoded_proof: bytes = field(repr=False)

    @cached
    def proof(self) -> Proof:
        return Proof.decode(self.encoded_proof)

    @property
    def digest(self) -> bytes:
        return token_digest(self.audience, self.expires)

    def validate(self) -> None:
        check_audience(self.audience)
        _ = self.proof

    @classmethod
    def from_text(cls, text: str) -> Self:
        return cls.decode(from_header(text))
