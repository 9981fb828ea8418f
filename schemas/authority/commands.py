"""Commands that operators put on the bus, and what the authority answers and broadcasts.

An order is signed by its operator and then encrypted to the authority with HPKE (RFC 9180), so the
bus shows neither names nor who gave the order.
"""

import hashlib
from dataclasses import dataclass, field
from typing import Annotated, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from keytide.reporting.errors import InputError
from keytide.runtime.forking import cached
from keytide.schemas import limits
from keytide.schemas.codec.ed25519 import SIGNATURE_SIZE
from keytide.schemas.codec.records import Digest, PublicKey, Record
from keytide.schemas.codec.statements import Signed, Statement
from keytide.schemas.parameters import Parameters

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
_PADDING = 512

REVOKE, ENROLL = "revoke", "enroll"
ENROLL_KEEPING = "enroll-keeping"
"""As `ENROLL`, and the new key is also in the groups of the name's last one."""


def encrypt_to_authority(parameters: Parameters, purpose: str, data: bytes) -> bytes:
    """Padded, so that the length of a name does not show."""
    padded = data + b"\x80" + bytes(-(len(data) + 1) % _PADDING)
    key = X25519PublicKey.from_public_bytes(parameters.command_key)
    try:
        return _SUITE.encrypt(padded, key, f"keytide/1/{purpose}".encode() + parameters.fingerprint)
    except ValueError:
        raise InputError("the parameters hold no valid command key") from None


def decrypt_as_authority(parameters: Parameters, key: X25519PrivateKey, purpose: str, encrypted: bytes) -> bytes:
    try:
        padded = _SUITE.decrypt(encrypted, key, f"keytide/1/{purpose}".encode() + parameters.fingerprint)
    except (InvalidTag, ValueError):
        raise InputError(f"the {purpose} is damaged, or is for another authority") from None
    return padded.rstrip(b"\x00")[:-1]


@dataclass(frozen=True, repr=False)
class Order(Signed):
    KIND = "order"
    MAX_SIZE = limits.COMMAND_SIZE
    ADDED_IN_2 = ("is_planned",)

    fingerprint: Digest
    operator: PublicKey
    nonce: Annotated[bytes, 16]
    issued_ms: int
    expires_ms: int
    action: str
    """`REVOKE`, `ENROLL` or `ENROLL_KEEPING`."""
    name: str
    period: int | None = None
    groups: tuple[str, ...] = ()
    reissue: bool = False
    wrap_to: str | None = None
    is_planned: bool = False
    """A reissue of which the gates get no notice."""

    @cached
    def id(self) -> bytes:
        """Covers all that was signed, so that one id cannot stand for two orders."""
        return hashlib.sha256(self.encode()[:-SIGNATURE_SIZE]).digest()[:16]


@dataclass(frozen=True, repr=False)
class Command(Record):
    KIND = "command"
    MAX_SIZE = limits.COMMAND_SIZE

    encrypted_order: bytes

    @classmethod
    def holding(cls, order: Order, parameters: Parameters) -> Self:
        return cls(encrypt_to_authority(parameters, cls.KIND, order.encode()))

    def order(self, parameters: Parameters, key: X25519PrivateKey) -> Order:
        """The signature is not yet checked."""
        order = Order.decode(decrypt_as_authority(parameters, key, self.KIND, self.encrypted_order))
        if order.fingerprint != parameters.fingerprint:
            raise InputError("the order is for another authority")
        return order


REFUSALS = {
    "expired": "the command had expired, or is dated ahead; check the operator's clock and the worker's",
    "unknown-operator": "this operator key is not on the authority's list; see `keytide operator add`",
    "not-allowed": "this operator may only revoke",
    "invalid": "the command's name, groups, period or age recipient is not valid",
    "unknown-name": "the name is not enrolled",
    "enrolled": "the name is already enrolled; pass --reissue to replace its key",
    "newer-key": "the name's key was issued after the command was signed; send it again if it is meant for that key",
    "no-master-key": "the worker lacks the newest generation's master key; copy master.key to it, and send this again",
    "full": "every leaf of the tree has been used; `keytide rotate` gives a new tree, and a larger one with --capacity",
}


@dataclass(frozen=True)
class Receipt(Statement):
    """Public, so it holds no name."""

    KIND = "receipt"
    MAX_SIZE = limits.BUS_RECORD_SIZE

    command_id: Annotated[bytes, 16]
    refusal: str | None
    """A key of `REFUSALS`, or None if the command was carried out."""
    leaf: int | None = None
    effective_period: int | None = None
    """When the revoked key, or the name's earlier key, stops working."""
    wrapped_key: bytes | None = field(default=None, repr=False)

    @property
    def reason(self) -> str | None:
        return self.refusal and REFUSALS.get(self.refusal, self.refusal)


@dataclass(frozen=True)
class RevocationEvent(Statement):
    """May come more than once. If a leaf has several, the earliest period holds."""

    KIND = "event"
    ADDED_IN_2 = ("generation",)

    revision: int
    leaf: int
    effective_period: int
    generation: int = 1
