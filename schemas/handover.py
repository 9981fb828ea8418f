"""A holder's key of a new generation, on its way to the holder of the old one.

It is public, so it shows no name and is padded. Only the old leaf is in the clear.
"""

import os
from dataclasses import dataclass, field
from typing import Annotated, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.signed import Statement

_END = b"\x80"


def padded_size(size: int) -> int:
    """The next power of two, or one and a half times one, that leaves room for the end mark."""
    power = 1 << size.bit_length()
    return power * 3 // 4 if size < power * 3 // 4 else power


def _padded(data: bytes) -> bytes:
    return (data + _END).ljust(padded_size(len(data)), b"\0")


@dataclass(frozen=True, repr=False)
class Handover(Statement):
    """Signed by the new generation. Inside is its key record, or an age file of that for the holder's own key."""

    KIND = "handover"
    MAX_SIZE = limits.BUS_RECORD_SIZE

    old_leaf: int
    nonce: Annotated[bytes, 12]
    payload: bytes = field(repr=False)

    @classmethod
    def holding(cls, contents: bytes, fingerprint: bytes, old_leaf: int, key: bytes) -> Self:
        nonce = os.urandom(12)  # A second try has the same key, and other contents if they are wrapped.
        return cls(fingerprint, old_leaf, nonce, ChaCha20Poly1305(key).encrypt(nonce, _padded(contents), None))

    def validate(self) -> None:
        if self.old_leaf >= limits.CAPACITY:
            raise InputError("the handover has no valid leaf")

    def open(self, key: bytes) -> bytes:
        try:
            return ChaCha20Poly1305(key).decrypt(self.nonce, self.payload, None).rstrip(b"\0").removesuffix(_END)
        except InvalidTag:
            raise InputError("the handover is not for this key") from None
