"""What the registry holds on tickets, on operators' uses, and on the names that have devices or tickets."""

import hashlib

from keytide.runtime.forking import cached
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.journal import TicketMade
from keytide.schemas.authority.ticket import ticket_id
from keytide.schemas.codec.records import Record


@frozen
class NameRow(Record):
    KIND = "name"
    MAX_SIZE = limits.MIB

    labels: tuple[str, ...] = ()
    """Of its devices but the default one. Those that were revoked long ago may be left out, but never all."""
    tickets: tuple[bytes, ...] = ()
    """The ids of the tickets for this one name. Those that have ended may be left out."""


@frozen(repr=False)
class TicketRow(Record):
    KIND = "ticket-row"

    entry: bytes
    used: int = 0
    is_cancelled: bool = False

    @cached
    def made(self) -> TicketMade:
        return TicketMade.decode(self.entry)

    @property
    def id(self) -> bytes:
        return ticket_id(self.made.key)

    @property
    def is_spent(self) -> bool:
        """Whatever any clock says."""
        return self.is_cancelled or self.used >= self.made.uses


def join_key(ticket: bytes, use: int) -> bytes:
    """The row has the id of the holder that this use enrolled."""
    return ticket + use.to_bytes(8)


def request_key(ticket: bytes, name: str, wrap_to: bytes) -> bytes:
    """There is a row for each request that has brought a key. It stays when that key is replaced."""
    return ticket + hashlib.sha256(name.encode() + b"\0" + wrap_to).digest()
