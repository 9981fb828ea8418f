"""What someone asks of a new ticket, checked, and what they get."""

import os
import re
from collections.abc import Iterable
from dataclasses import field, replace

from keytide.bus.address import is_kafka, is_relay, normalize
from keytide.reporting.errors import InputError, about
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.ticket import PREFIX, Terms, Ticket
from keytide.schemas.names import canonical, canonical_groups
from keytide.schemas.periods import to_length
from keytide.schemas.rotation.lineage import Lineage
from keytide.storage.streams import StrPath


@frozen
class NewTicket:
    """A ticket that has just been made. Its `text` is a secret, and is kept nowhere. Its `id` is not."""

    id: str
    text: str = field(repr=False)


@frozen
class Wanted:
    name: str | None
    names: str | None
    groups: str | Iterable[str]
    uses: int
    expires: int | str
    add_device: bool


def checked(terms: Terms) -> Terms:
    """In canonical form. A pattern with no star is one name."""
    if (terms.name is None) == (terms.pattern is None):
        raise InputError("a ticket is for one name or for a pattern of names, so give exactly one of those")
    with about("the name" if terms.pattern is None else "the pattern"):
        subject = canonical(terms.name or terms.pattern or "")
    is_for_one = terms.pattern is None or "*" not in subject
    if not 1 <= terms.uses <= limits.CAPACITY:
        raise InputError(f"a ticket has 1 to {limits.CAPACITY:,} uses")
    if not 1 <= terms.lifetime <= limits.TICKET_LIFETIME:
        raise InputError("a ticket lasts for at least 1s, and at most ten years")
    if terms.adds_device and not is_for_one:
        raise InputError("--add-device goes with one name, since a pattern would let its bearer become any of them")
    if is_for_one and terms.uses > 1 and not terms.adds_device:
        raise InputError(
            "a name is enrolled once, so several uses go with --add-device, or with a pattern, as in --names 'pump-*'"
        )
    name, pattern = (subject, None) if is_for_one else (None, subject)
    return replace(terms, name=name, pattern=pattern, groups=canonical_groups(terms.groups))


def _checked_address(given: StrPath) -> str:
    """A host with no scheme would be taken for a path, and only the device would find that out."""
    address = normalize(given)
    if not (is_relay(address) or is_kafka(address) or os.path.isabs(given) or os.path.exists(address)):
        raise InputError(f"there is no bus at {address}; a relay's address begins with https:// or http://")
    return address


def draw(lineage: Lineage, address: StrPath, wanted: Wanted) -> tuple[Terms, NewTicket]:
    """It names the oldest generation that is not retired, whose key every worker has."""
    generation = next(each.parameters for each in lineage.generations if each.retired_from is None)
    ticket = Ticket(os.urandom(32), generation.fingerprint, _checked_address(address), None)
    if generation.generation > 1 and not is_relay(ticket.address):
        ticket = replace(ticket, authority=bytes.fromhex(generation.id))
    allowed = (canonical_groups(wanted.groups), wanted.uses, to_length(wanted.expires), wanted.add_device)
    terms = checked(Terms(ticket.key.public_bytes, wanted.name, wanted.names, *allowed))
    ticket = replace(ticket, name=terms.name)
    if len(ticket.encode()) > Ticket.MAX_SIZE:
        raise InputError("the relay's address is too long for a ticket")
    return terms, NewTicket(ticket.id.hex(), ticket.to_text())


def parse_id(text: str) -> bytes:
    """The ticket itself will do too. What is given is not quoted, since it may be a part of one."""
    if PREFIX in text:
        return Ticket.find_in(text).id
    if not re.fullmatch("[0-9a-fA-F]{16}", text.strip()):
        raise InputError("a ticket's id is 16 hex digits, as `keytide ticket list` shows it")
    return bytes.fromhex(text)
