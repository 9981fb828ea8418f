"""The registry's history. Entry n makes revision n, and the entries are chained by a digest.

The journal is at once the audit log, the backup, and (encrypted, on the bus) the way back from a stale backup.
"""

import hashlib
from dataclasses import dataclass, field
from typing import Annotated

from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.records import Digest, PublicKey, Record, kind_of
from keytide.schemas.signed import Statement


@dataclass(frozen=True)
class Entry(Record):
    time_ms: int
    actor: str


@dataclass(frozen=True)
class Enrolled(Entry):
    KIND = "enrolled"
    name: str
    groups: tuple[str, ...]
    leaf: int
    run: bytes
    """Marks the bulk enrolment that made it, so that an interrupted one knows its own work."""


@dataclass(frozen=True)
class Revoked(Entry):
    KIND = "revoked"
    name: str
    leaf: int
    period: int


@dataclass(frozen=True)
class Sealed(Entry):
    """Seals every period up to this one."""

    KIND = "sealed"
    period: int


@dataclass(frozen=True)
class OperatorAdded(Entry):
    KIND = "operator-added"
    label: str
    key: PublicKey
    revoke_only: bool


@dataclass(frozen=True)
class OperatorRemoved(Entry):
    KIND = "operator-removed"
    label: str
    key: PublicKey


@dataclass(frozen=True)
class Answered(Entry):
    """A command's outcome. Refusals are kept too, or a replay could succeed later."""

    KIND = "answered"
    command_id: Annotated[bytes, 16]
    action: str
    name: str
    refusal: str | None
    leaf: int | None
    period: int | None


_KINDS = {cls.KIND: cls for cls in (Enrolled, Revoked, Sealed, OperatorAdded, OperatorRemoved, Answered)}


def decode_entry(data: bytes) -> Entry:
    cls = _KINDS.get(kind_of(data) or "")
    if cls is None:
        raise InputError("a journal entry is damaged, or is from a newer Keytide")
    return cls.decode(data)


def chain(digest: bytes, entry: bytes) -> bytes:
    """The chain starts at the parameters' fingerprint."""
    return hashlib.sha256(digest + entry).digest()


@dataclass(frozen=True, repr=False)
class Entries(Record):
    KIND = "entries"
    MAX_SIZE = limits.BUS_RECORD_SIZE
    entries: tuple[bytes, ...]


@dataclass(frozen=True)
class JournalPage(Statement):
    KIND = "journal"
    MAX_SIZE = limits.BUS_RECORD_SIZE

    first: int
    last: int
    digest: Digest
    """Of the chain after entry `last`."""
    encrypted_entries: bytes = field(repr=False)
