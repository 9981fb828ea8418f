"""A secret on the bus: its current value and any pending ones, encrypted, under a proof of the publisher's name."""

import hashlib
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Annotated, NamedTuple, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from keytide.reporting.errors import InputError
from keytide.runtime.forking import cached
from keytide.schemas import limits
from keytide.schemas.codec.records import Digest, Record
from keytide.schemas.proofs.proof import Proof, Prover, Purpose
from keytide.schemas.secrets.contents import Contents
from keytide.schemas.secrets.place import TAG_SIZE, Place, tag_of

ID_SIZE = 8
LAST_COUNTER = 2**63 - 1
KEY_LABEL = "secret-key"
"""Under which a value's key is derived from its capsule's, so that it does not open as a message."""

_START = b"\x97\xaekeytide-secret\x01\xc4\x20"
_NONCE = bytes(12)
_END = b"\x80"
_PADDED_TO = 256

Id = Annotated[bytes, ID_SIZE]


class Version(NamedTuple):
    """The higher one is the newer. Publishing again does not change it."""

    period: int
    """In which the value was set."""
    counter: int
    id: bytes

    def __str__(self) -> str:
        return f"{self.period}.{self.counter}.{self.id.hex()}"


class Rank(NamedTuple):
    """Of two records of one tag, the higher takes the place of the other."""

    version: Version
    period: int
    """The proof's."""
    serial: int


class EncryptedValue(NamedTuple):
    version: Version
    period: int
    """Whose key opens it."""
    capsule: bytes
    payload: bytes

    def _associated(self, tag: bytes) -> bytes:
        numbers = (self.version.period, self.version.counter, self.period)
        return tag + b"".join(number.to_bytes(8) for number in numbers) + self.version.id + self.capsule

    def holding(self, contents: Contents, key: bytes, tag: bytes) -> Self:
        """Each key is used once, so the nonce is zero."""
        body = contents.encode() + _END
        body += bytes(-len(body) % _PADDED_TO)
        return self._replace(payload=ChaCha20Poly1305(key).encrypt(_NONCE, body, self._associated(tag)))

    def open(self, key: bytes, tag: bytes) -> Contents:
        try:
            body = ChaCha20Poly1305(key).decrypt(_NONCE, self.payload, self._associated(tag))
        except InvalidTag:
            raise InputError("the value was not encrypted for this secret and version") from None
        return Contents.decode(body.rstrip(b"\0").removesuffix(_END))


def claimed_tag(data: bytes) -> bytes | None:
    """So that a reader passes over the records of others without decoding them."""
    return data[len(_START) : len(_START) + TAG_SIZE] if data.startswith(_START) else None


@dataclass(frozen=True, repr=False)
class SecretRecord(Record):
    """Nothing in it is true until its proof has been checked."""

    KIND = "secret"
    MAX_SIZE = limits.BUS_RECORD_SIZE

    tag: Digest
    locator: Digest
    serial: int
    """Counts the publisher's records of this tag."""
    rows: tuple[tuple[tuple[int, int, Id], int, bytes, bytes], ...]
    encoded_proof: bytes = field(repr=False)

    @classmethod
    def signed(cls, place: Place, serial: int, values: list[EncryptedValue], prover: Prover) -> Self:
        blank = cls(place.tag, place.locator, serial, tuple(values), b"")
        return replace(blank, encoded_proof=prover.prove(Purpose.SECRET, blank.digest).encode())

    @cached
    def proof(self) -> Proof:
        return Proof.decode(self.encoded_proof)

    @cached
    def values(self) -> list[EncryptedValue]:
        """Oldest first."""
        return [EncryptedValue(Version(*row[0]), row[1], row[2], row[3]) for row in self.rows]

    @property
    def publisher(self) -> str:
        return self.proof.name or ""

    @property
    def newest(self) -> Version:
        return self.values[-1].version

    @property
    def rank(self) -> Rank:
        return Rank(self.newest, self.proof.period, self.serial)

    @property
    def digest(self) -> bytes:
        """What the proof is of."""
        return hashlib.sha256(replace(self, encoded_proof=b"").encode()).digest()

    def validate(self) -> None:
        proof, values = self.proof, self.values
        if proof.name is None or proof.groups or self.tag != tag_of(proof.authority, proof.name, self.locator):
            raise InputError("the secret's proof is not of the name that its tag belongs to")
        if not 1 <= len(values) <= limits.SECRET_VALUES:
            raise InputError(f"a secret's record holds 1 to {limits.SECRET_VALUES} values")
        if any(old.version >= new.version or old.period >= new.period for old, new in pairwise(values)):
            raise InputError("the secret's values are not in order")
        # Or a key could claim a version that no later key can outdo.
        if self.newest.period > proof.period:
            raise InputError("the secret's version is later than its proof")
        if not all(value.version.period <= value.period <= limits.LAST_SECOND for value in values):
            raise InputError("a value of the secret has no valid period")
