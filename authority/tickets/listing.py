"""The tickets of an authority, as people see them."""

from keytide.authority.journal.ledger import Ledger
from keytide.authority.registry.contract import TICKETS
from keytide.authority.registry.tickets import TicketRow
from keytide.authority.tickets.rules import state_of
from keytide.runtime.frozen import frozen


@frozen
class TicketInfo:
    """A ticket's limits, and how far it is used.

    Attributes:
        id: 16 hex digits.
        state: `open`, `used`, `expired` or `cancelled`.
        name: The one name that it is for, or None.
        names: The pattern that it is for, or None.
        groups: Those that its keys are in.
        used: How many keys it has enrolled, out of `uses`.
        expires: In unix seconds.
    """

    id: str
    state: str
    name: str | None
    names: str | None
    groups: tuple[str, ...]
    add_device: bool
    used: int
    uses: int
    expires: float
    made: float
    made_by: str


def list_tickets(ledger: Ledger) -> list[TicketInfo]:
    """The oldest first."""
    draft, found = ledger.draft("list"), []
    for row in map(TicketRow.decode, ledger.registry.scan(TICKETS)):
        made, state = row.made, str(state_of(draft, row))
        allowed = (made.name, made.pattern, made.groups, made.adds_device, row.used, made.uses, made.expires_ms / 1000)
        found.append(TicketInfo(row.id.hex(), state, *allowed, made.time_ms / 1000, made.actor))
    return sorted(found, key=lambda ticket: ticket.made)
