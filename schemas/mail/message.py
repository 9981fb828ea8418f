"""A message: header, capsule and payload, for one name or group.

The payload is ChaCha20-Poly1305 with the header as associated data. Each payload key is used once,
so the nonce is zero. Inside are the body (a flag, any Ed25519 signer, the plaintext, padding) and then the signature or
the proof, if it has one.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import field
from typing import Self, cast

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from keytide.reporting.errors import InputError, SignerError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.ed25519 import SIGNATURE_SIZE, SigningKey, format_public_key, is_signed
from keytide.schemas.names import Recipient
from keytide.schemas.parameters import DIMENSIONS
from keytide.schemas.proofs.proof import Author, Proof, Prover, Purpose, Unchecked
from keytide.storage.versions import VERSION, check_version

MAGIC = 0xCB
STANZA_TAG = "keytide"
SIZE_CLASSES = (*(2**power for power in range(8, 20)), 999_000)
"""What the inside of a padded payload can measure. The last keeps a message within a bus record."""

_SHOWS_PERIOD, _DLIN = 1, 2
_UNSIGNED, _SIGNED, _PROVEN = b"\x00", b"\x01", b"\x02"
_NONCE = bytes(12)
_TAG_SIZE = 16
_END = b"\x80"
_FIELD_MODULUS = 0x1A0111EA397FE69A4B1BA7B6434BACD764774B84F38512BF6730D2A0F6B0F6241EABFFFEB153FFFFB9FEFFFFFFFFAAAB


def message_id(message: bytes) -> str:
    return hashlib.sha256(message).hexdigest()[:32]


@frozen
class Opened:
    """A message that has been opened: its `plaintext`, the `recipient` that it was for, and its `period`."""

    plaintext: bytes = field(repr=False)
    recipient: Recipient
    period: int
    signer: str | None
    """The public key whose signature was checked, or None if the message is unsigned."""
    id: str
    """The same for every copy of the message."""
    author: Author | None = None
    """The name and groups that have signed it, if that is proven."""
    unproven: str | None = None
    """Why a proof that it carries is not believed."""
    unchecked: Unchecked | None = field(default=None, repr=False)
    """It is no part of the public API."""


@frozen
class Address:
    """Whom a message is for. A signature binds it, so that a recipient cannot pass the message on."""

    fingerprint: bytes
    recipient: Recipient
    period: int


@frozen
class Message:
    scheme: str
    shown_period: int | None
    capsule: bytes = field(repr=False)
    payload: bytes = field(default=b"", repr=False)

    @property
    def header(self) -> bytes:
        flags = _DLIN * (self.scheme == "dlin")
        if self.shown_period is None:
            return bytes([MAGIC, VERSION, flags]) + self.capsule
        return bytes([MAGIC, VERSION, flags | _SHOWS_PERIOD]) + self.shown_period.to_bytes(8) + self.capsule

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if len(data) < 3 or data[0] != MAGIC:
            raise InputError("it is not a Keytide message")
        check_version(data[1], "message")
        if len(data) > limits.MESSAGE_SIZE:
            raise InputError(f"the message is over the limit of {limits.MESSAGE_SIZE:,} bytes")
        scheme = "dlin" if data[2] & _DLIN else "sxdh"
        start = 11 if data[2] & _SHOWS_PERIOD else 3
        end = start + 48 * DIMENSIONS[scheme] + 32
        period = int.from_bytes(data[3:11]) if data[2] & _SHOWS_PERIOD else None
        if data[2] > _DLIN | _SHOWS_PERIOD or len(data) < end + 2 + _TAG_SIZE or (period or 0) > limits.LAST_SECOND:
            raise InputError("the message is damaged or cut short")
        return cls(scheme, period, data[start:end], data[end:])

    def check_points_are_encoded(self) -> None:
        """All that can be told of the capsule without curve work."""
        for start in range(0, len(self.capsule) - 32, 48):
            point = int.from_bytes(self.capsule[start : start + 48])
            if point >> 382 != 0b10 or point % 2**381 >= _FIELD_MODULUS:
                raise InputError("the message's capsule does not hold compressed points")

    def _signed_text(self, address: Address, body: bytes) -> bytes:
        name = address.recipient.name.encode()
        kind = bytes([address.recipient.is_group])
        whom = address.fingerprint + address.period.to_bytes(8) + kind + len(name).to_bytes(2) + name
        return b"keytide/1/message" + whom + self.header + body

    def _closing(self, address: Address, body: bytes, signer: SigningKey | Prover | None) -> bytes:
        if signer is None:
            return b""
        if isinstance(signer, SigningKey):
            return signer.sign(self._signed_text(address, body))
        digest = hashlib.sha256(self._signed_text(address, body)).digest()
        return _with_its_length(signer.prove(Purpose.MESSAGE, digest))

    def encrypt(
        self, key: bytes, address: Address, plaintext: bytes, signer: SigningKey | Prover | None, *, pad: bool
    ) -> bytes:
        """The whole message, for a header that has no payload yet."""
        if isinstance(cast(object, plaintext), str):
            raise TypeError("the plaintext must be bytes; for text, pass text.encode()")
        lead, closing_size = _frame_for(signer)
        overhead = len(lead) + len(_END) + closing_size
        limit = SIZE_CLASSES[-1] - overhead if pad else limits.PLAINTEXT_SIZE
        if len(plaintext) > limit:
            raise InputError(
                f"a message{' on the bus' if pad else ''} holds at most {limit:,} bytes; "
                "encrypt anything larger as a file, and send where to find it"
            )
        size = len(plaintext) + overhead
        padding = next(size_class for size_class in SIZE_CLASSES if size_class >= size) - size if pad else 0
        body = b"".join((lead, plaintext, _END, bytes(padding)))
        header = self.header
        return header + ChaCha20Poly1305(key).encrypt(_NONCE, body + self._closing(address, body, signer), header)

    def open(self, key: bytes, address: Address) -> Opened:
        """It checks an Ed25519 signature. A proof takes curve work and the rules for age, and is left `unchecked`."""
        try:
            body = ChaCha20Poly1305(key).decrypt(_NONCE, self.payload, self.header)
        except InvalidTag:
            raise InputError("the message is for this key, but its contents are damaged") from None
        flag, signer, unchecked, start = body[:1], None, None, 1
        if flag == _SIGNED:
            body, signature, start = body[:-SIGNATURE_SIZE], body[-SIGNATURE_SIZE:], 33
            if not is_signed(body[1:start], signature, self._signed_text(address, body)):
                raise InputError("the message claims a signer, but the signature does not hold")
            signer = format_public_key(body[1:start])
        if flag == _PROVEN:
            end = max(0, len(body) - 2 - int.from_bytes(body[-2:]))
            body, proof = body[:end], Proof.decode(body[end:-2])
            unchecked = Unchecked(proof, hashlib.sha256(self._signed_text(address, body)).digest())
        content = body[start:].rstrip(b"\x00")
        if flag not in (_UNSIGNED, _SIGNED, _PROVEN) or not content.endswith(_END):
            raise InputError("the message opens, but what is inside is malformed")
        identifier = message_id(self.header + self.payload)
        return Opened(content[:-1], address.recipient, address.period, signer, identifier, unchecked=unchecked)


def _with_its_length(proof: Proof) -> bytes:
    data = proof.encode()
    return data + len(data).to_bytes(2)


def _frame_for(signer: SigningKey | Prover | None) -> tuple[bytes, int]:
    """What the body begins with, and how many bytes follow it."""
    if signer is None:
        return _UNSIGNED, 0
    if isinstance(signer, SigningKey):
        return _SIGNED + signer.public_bytes, SIGNATURE_SIZE
    return _PROVEN, len(_with_its_length(signer.blank))


def require_signed(opened: Opened, signers: Sequence[str]) -> None:
    """With no signers, anything goes."""
    if signers and opened.signer not in signers:
        found = f"signed by {opened.signer}" if opened.signer else "not signed"
        if opened.author or opened.unproven or opened.unchecked:
            found = "signed by name and not with a key"
        raise SignerError(f"the message is {found}, and a listed signer is required")
