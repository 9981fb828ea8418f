"""The registry's history. Entry n makes revision n, and the entries are chained by a digest.

The journal is at once the audit log, the backup, and (encrypted, on the bus) the way back from a stale backup.
"""

import hashlib
from dataclasses import field
from typing import Annotated

from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.records import Digest, PublicKey, Record, kind_of
from keytide.schemas.codec.statements import Statement
from keytide.schemas.names import holder_id


@frozen
class Entry(Record):
    time_ms: int
    actor: str


@frozen
class Enrolled(Entry):
    KIND = "enrolled"
    ADDED_IN_2 = ("slots",)
    ADDED_IN_3 = ("device", "ticket", "charged_to")

    name: str
    groups: tuple[str, ...]
    leaf: int
    run: bytes
    """16 bytes by which an interrupted enrolment knows its own work, and then any key that its file was wrapped to."""
    slots: tuple[int, ...] = ()
    """One in each open generation, unless that is the first alone. `leaf` is the last one's."""
    device: str = ""
    ticket: bytes = b""
    """The id of the ticket that it came by."""
    charged_to: bytes = b""
    """The key of the operator, if it counts against that one's uses."""

    @property
    def holder_id(self) -> str:
        return holder_id(self.name, self.device)


@frozen
class Revoked(Entry):
    KIND = "revoked"
    ADDED_IN_2 = ("slots",)
    ADDED_IN_3 = ("device",)

    name: str
    leaf: int
    period: int
    slots: tuple[int, ...] = ()
    device: str = ""

    @property
    def holder_id(self) -> str:
        return holder_id(self.name, self.device)


@frozen
class Sealed(Entry):
    """Seals every period up to this one."""

    KIND = "sealed"
    period: int


@frozen
class OperatorAdded(Entry):
    """A limit that is None does not apply."""

    KIND = "operator-added"
    ADDED_IN_3 = ("names", "groups", "uses", "expires_ms")

    label: str
    key: PublicKey
    revoke_only: bool
    names: str | None = None
    """A pattern."""
    groups: tuple[str, ...] | None = None
    uses: int | None = None
    expires_ms: int | None = None


@frozen
class OperatorRemoved(Entry):
    KIND = "operator-removed"
    label: str
    key: PublicKey


@frozen
class Answered(Entry):
    """A command's outcome. Refusals are kept too, or a replay could succeed later."""

    KIND = "answered"
    ADDED_IN_3 = ("device",)

    command_id: Annotated[bytes, 16]
    action: str
    name: str
    refusal: str | None
    leaf: int | None
    period: int | None
    device: str | None = None
    """None stands for all of the name's."""


@frozen
class TicketMade(Entry):
    """It is for one `name`, or for the names that fit `pattern`."""

    KIND = "ticket-made"

    key: PublicKey
    name: str | None
    pattern: str | None
    groups: tuple[str, ...]
    uses: int
    expires_ms: int
    adds_device: bool
    maker: tuple[PublicKey, int] | None
    """An operator's key and the time of its adding. Adding that key again does not bring the ticket back."""


@frozen
class TicketCancelled(Entry):
    KIND = "ticket-cancelled"

    ticket: Annotated[bytes, 8]
    revokes: bool
    """All that it has enrolled was to be revoked with it."""


@frozen(repr=False)
class Rotated(Entry):
    """A new generation exists. It has no link yet."""

    KIND = "rotated"
    parameters: bytes
    holders: int
    """How many are to be handed over."""


@frozen(repr=False)
class Linked(Entry):
    KIND = "linked"
    link: bytes


@frozen
class HandedOver(Entry):
    KIND = "handed-over"
    ADDED_IN_3 = ("device",)

    name: str
    slot: int
    revoked_from: int | None
    device: str = ""

    @property
    def holder_id(self) -> str:
        return holder_id(self.name, self.device)


@frozen
class Completed(Entry):
    """All of the generation's handovers are on the bus."""

    KIND = "completed"
    generation: int


@frozen(repr=False)
class Retired(Entry):
    KIND = "retired"
    retirement: bytes


_KINDS = {cls.KIND: cls for cls in Entry.__subclasses__()}


def decode_entry(data: bytes) -> Entry:
    cls = _KINDS.get(kind_of(data) or "")
    if cls is None:
        raise InputError("a journal entry is damaged, or is from a newer Keytide")
    return cls.decode(data)


def chain(digest: bytes, entry: bytes) -> bytes:
    """The chain starts at the parameters' fingerprint."""
    return hashlib.sha256(digest + entry).digest()


@frozen(repr=False)
class Entries(Record):
    KIND = "entries"
    MAX_SIZE = limits.BUS_RECORD_SIZE
    entries: tuple[bytes, ...]


@frozen
class JournalPage(Statement):
    KIND = "journal"
    MAX_SIZE = limits.BUS_RECORD_SIZE

    first: int
    last: int
    digest: Digest
    """Of the chain after entry `last`."""
    encrypted_entries: bytes = field(repr=False)
