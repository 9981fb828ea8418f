"""What a new generation has for a leaf of the old one: a handover if it is live, and a farewell if it is revoked.

A handover holds the new key. It is public, so it shows no name and is padded. Only the old leaf is in the clear.
"""

import os
from dataclasses import field
from typing import Annotated, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.statements import Statement

_END = b"\x80"


def padded_size(size: int) -> int:
    """The next power of two, or one and a half times one, that leaves room for the end mark."""
    power = 1 << size.bit_length()
    return power * 3 // 4 if size < power * 3 // 4 else power


def _padded(data: bytes) -> bytes:
    return (data + _END).ljust(padded_size(len(data)), b"\0")


@frozen(repr=False)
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


@frozen
class Farewell(Statement):
    """Signed by the new generation. The old one may end before any of its chunks shows the revocation."""

    KIND = "farewell"

    old_leaf: int
    revoked_from: int

    def validate(self) -> None:
        if self.old_leaf >= limits.CAPACITY or self.revoked_from > limits.LAST_SECOND:
            raise InputError("the farewell has no valid leaf or period")


Kind = type[Handover] | type[Farewell]
