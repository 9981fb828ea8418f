"""Asks the authority for a key, on the strength of a ticket."""

import os
from pathlib import Path

from keytide.bus.desk import believing
from keytide.bus.opening import open_desk
from keytide.reporting.errors import RefusedError, UnavailableError
from keytide.reporting.text import quoted
from keytide.runtime.frozen import frozen
from keytide.schemas.authority.commands import ENROLL, REFUSALS, Command, Extras, Order
from keytide.schemas.authority.ticket import Ticket
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.topics import Lane

_FOR_NOW = ("no-master-key", "full", "many-devices")
"""A replay of the request may be granted later, so the age key is kept."""


@frozen
class Wish:
    name: str
    device: str | None


class TicketRefusedError(RefusedError):
    """The authority has no key for this ticket, name and age key that is live, and will make none."""


async def ask(ticket: Ticket, lineage: Lineage, wish: Wish, wrap_to: str, home: Path, timeout: float) -> bytes:
    """Gives the key file, wrapped. The order has no time, since a new device may not know it."""
    addressee, key = next(each.parameters for each in lineage.generations if each.retired_from is None), ticket.key
    about = (os.urandom(16), 0, 0, ENROLL, wish.name)
    extras = Extras(device=wish.device).packed
    order = Order(addressee.fingerprint, key.public_bytes, *about, wrap_to=wrap_to, packed_extras=extras).signed(key)
    desk, commands = (
        open_desk(ticket.address, addressee, Lane.TICKETS, home),
        {order.id: Command.holding(order, addressee).encode()},
    )
    try:
        receipts = await desk.exchange(commands, await desk.place(), believing(lineage), timeout)
    finally:
        await desk.close()
    if order.id not in receipts:
        raise UnavailableError(
            f"no answer came within {timeout:g} s; is `keytide serve` running, on version 0.3 or later?"
        )
    receipt = receipts[order.id]
    if receipt.wrapped_key:
        return receipt.wrapped_key
    text = f"cannot join as {quoted(wish.name)}: {receipt.reason or REFUSALS['no-master-key']}"
    raise RefusedError(text) if receipt.refusal in (None, *_FOR_NOW) else TicketRefusedError(text)
