"""Commands that operators put on the bus, and what the authority answers and broadcasts.

An order is signed by its operator and then encrypted to the authority with HPKE (RFC 9180), so the
bus shows neither names nor who gave the order.
"""

import hashlib
from dataclasses import field
from typing import Annotated, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from keytide.reporting.errors import InputError
from keytide.runtime.forking import cached
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.ed25519 import SIGNATURE_SIZE
from keytide.schemas.codec.records import Digest, PublicKey, Record
from keytide.schemas.codec.statements import Signed, Statement
from keytide.schemas.names import canonical_label
from keytide.schemas.parameters import Parameters

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
_PADDING = 512

REVOKE, ENROLL = "revoke", "enroll"
ENROLL_KEEPING = "enroll-keeping"
"""As `ENROLL`, and the new key is also in the groups of the name's last one."""
MAKE_TICKET, CANCEL_TICKET = "make-ticket", "cancel-ticket"
ACTIONS = (REVOKE, ENROLL, ENROLL_KEEPING, MAKE_TICKET, CANCEL_TICKET)
GRANTING = (ENROLL, ENROLL_KEEPING, MAKE_TICKET)
"""The actions that let someone in."""
NO_NAME = "-"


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


@frozen
class Extras(Record):
    """What an order has no room for. An order that needs none of it is one that the releases can read."""

    KIND = "order-extras"

    is_planned: bool = False
    """A reissue of which the gates get no notice."""
    device: str | None = None
    terms: bytes | None = None
    ticket_id: Annotated[bytes, 8] | None = None
    revokes: bool = False

    @property
    def label(self) -> str | None:
        """`device` in canonical form. The empty text stays as it is, and means the default device."""
        return self.device and canonical_label(self.device)

    @property
    def packed(self) -> bytes:
        return b"" if self == Extras() else self.encode()


@frozen(repr=False)
class Order(Signed):
    KIND = "order"
    MAX_SIZE = limits.COMMAND_SIZE
    ADDED_IN_2 = ("packed_extras",)

    fingerprint: Digest
    operator: PublicKey
    nonce: Annotated[bytes, 16]
    issued_ms: int
    expires_ms: int
    action: str
    """One of `ACTIONS`."""
    name: str
    period: int | None = None
    groups: tuple[str, ...] = ()
    reissue: bool = False
    wrap_to: str | None = None
    packed_extras: bytes = b""

    @cached
    def extras(self) -> Extras:
        return Extras.decode(self.packed_extras) if self.packed_extras else Extras()

    def validate(self) -> None:
        _ = self.extras

    @cached
    def id(self) -> bytes:
        """Covers all that was signed, so that one id cannot stand for two orders."""
        return hashlib.sha256(self.encode()[:-SIGNATURE_SIZE]).digest()[:16]


@frozen(repr=False)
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
    "invalid": "the command's name, label, groups, period, terms or age recipient is not valid",
    "unknown-name": "the name is not enrolled",
    "enrolled": "the name is already enrolled; pass --reissue to replace its key, or a new --device LABEL to add one",
    "unknown-device": "the name has no device with that label; `keytide list` shows its devices",
    "which-device": "the name has only devices with labels; say with --device whose key to replace",
    "many-devices": f"the name has {limits.DEVICES} live devices, which is the limit; revoke one with --device",
    "many-tickets": f"the name has {limits.TICKETS_FOR_A_NAME} open tickets, which is the limit; cancel one",
    "outside-limits": (
        "the name or a group is outside this operator's limits; on the authority, `keytide operator list` shows them"
    ),
    "operator-expired": "this operator key has expired",
    "operator-used": "this operator has too few uses left",
    "unknown-ticket": "the authority does not know this ticket",
    "ticket-expired": "the ticket has expired; ask for a new one",
    "ticket-cancelled": "the ticket has been cancelled, or its maker removed; ask for a new one",
    "ticket-used": "the ticket is used up; ask for a new one",
    "outside-ticket": "the name is not one that the ticket is for",
    "name-taken": (
        "the name is already enrolled. If its key is lost, an operator must run `enroll --reissue`; a further device "
        "needs a ticket that is made with --add-device"
    ),
    "device-taken": "the name has had a device with that label; choose another",
    "revoked": "the name or its device has been revoked, and no ticket undoes that; an operator can, with `enroll`",
    "newer-key": "the name's key was issued after the command was signed; send it again if it is meant for that key",
    "stolen-generation": "the command was for a master key that has been stolen; send it again with the new params.pub",
    "no-master-key": "the worker lacks the newest generation's master key; copy master.key to it, and send this again",
    "full": "every leaf of the tree has been used; `keytide rotate` gives a new tree, and a larger one with --capacity",
}


@frozen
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


@frozen
class RevocationEvent(Statement):
    """May come more than once. If a leaf has several, the earliest period holds."""

    KIND = "event"
    ADDED_IN_2 = ("generation",)

    revision: int
    leaf: int
    effective_period: int
    generation: int = 1
