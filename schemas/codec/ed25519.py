"""Ed25519 keys, for authorities, operators and senders who sign."""

import os
from typing import Annotated, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from keytide.reporting.errors import InputError, about
from keytide.runtime.frozen import frozen
from keytide.schemas.codec import armor, bech32
from keytide.schemas.codec.records import Record
from keytide.storage.files import read_limited
from keytide.storage.outputs import write_secret
from keytide.storage.streams import StrPath

SIGNATURE_SIZE = 64
_PREFIX = "ktsign"


@frozen(repr=False)
class _Stored(Record):
    KIND = "signing-key"
    seed: Annotated[bytes, 32]


class SigningKey:
    """An operator's or a sender's private key. Make one with `generate` or `load`."""

    def __init__(self, seed: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self.public_bytes = self._key.public_key().public_bytes_raw()

    def __reduce__(self) -> tuple[type[Self], tuple[bytes]]:
        return type(self), (self._key.private_bytes_raw(),)

    @classmethod
    def generate(cls) -> Self:
        """Makes a new key."""
        return cls(os.urandom(32))

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Reads a key.

        Args:
            path: A file from `save` or `keytide keygen`.

        Raises:
            InputError: The file cannot be read, or holds no signing key.
        """
        with about(path):
            return cls.decode(armor.unwrap(read_limited(path)))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Reads the record that is inside its file."""
        return cls(_Stored.decode(data).seed)

    def save(self, path: StrPath) -> None:
        """Writes the key to a new file that only its owner can read.

        Args:
            path: The file.

        Raises:
            InputError: The file exists, or cannot be written.
        """
        text = armor.wrap(_Stored.KIND, _Stored(self._key.private_bytes_raw()).encode())
        write_secret(path, f"# public key: {self.public}\n".encode() + text)

    @property
    def public(self) -> str:
        """The text to give to those who check its signatures."""
        return format_public_key(self.public_bytes)

    def sign(self, data: bytes) -> bytes:
        """An Ed25519 signature."""
        return self._key.sign(data)


def _has_small_order(public_key: bytes) -> bool:
    """OpenSSL accepts such a key, under which anyone can make signatures. The factors are orders 4, 1 or 2, and 8."""
    y = int.from_bytes(public_key, "little") % 2**255
    return y * (y**2 - 1) * (121666 * (2 * y**2 - 1) - 121665 * y**4) % (2**255 - 19) == 0


def is_signed(public_key: bytes, signature: bytes, data: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, data)
    except (InvalidSignature, ValueError):
        return False
    return not _has_small_order(public_key)


def format_public_key(key: bytes) -> str:
    return bech32.encode(_PREFIX, key)


def parse_public_key(text: str) -> bytes:
    key = bech32.decode(_PREFIX, text)
    if len(key) != 32:
        raise InputError("a public key is 32 bytes; `keytide keygen` prints one")
    return key
