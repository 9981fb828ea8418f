"""What a ticket may do. No I/O.

1. It enrols no more keys than its uses, only names that it is for, and only into its groups. A use is counted in the
   commit that enrols.
2. It enrols nothing after its expiry or its cancellation, nor once the operator who made it is gone or used up.
3. It never touches a key that exists, and never brings back a name or a device that was revoked. It adds a device to a
   name only if it was made for that, and the device expires if all of the name's others do.
4. The same ticket, name and age key get the same key again, and never another once that is revoked or replaced.
   That is no enrolment, so it holds after the ticket has ended too.
5. Its refusals are not journalled.
"""

import hashlib
from collections.abc import Iterable, Iterator
from enum import StrEnum

from keytide.authority.registry.contract import JOINS, Holder
from keytide.authority.registry.tickets import TicketRow, request_key
from keytide.authority.rules import Draft, Origin, Refusal
from keytide.authority.tickets import operator_rules
from keytide.schemas import limits
from keytide.schemas.authority.journal import Entry, OperatorAdded, TicketCancelled, TicketMade
from keytide.schemas.authority.ticket import Terms, ticket_id
from keytide.schemas.names import holder_id, matches


class State(StrEnum):
    OPEN = "open"
    CANCELLED = "cancelled"
    EXPIRED = "expired"
    USED = "used"


def _maker(draft: Draft, made: TicketMade) -> OperatorAdded | None:
    operator = draft.operator(made.maker[0]) if made.maker else None
    return operator if operator and (operator.key, operator.time_ms) == made.maker else None


def state_of(draft: Draft, ticket: TicketRow) -> State:
    made, maker = ticket.made, _maker(draft, ticket.made)
    if ticket.is_cancelled or (made.maker and maker is None):
        return State.CANCELLED
    if ticket.used >= made.uses or (maker and not operator_rules.has_uses(draft, maker)):
        return State.USED
    return State.EXPIRED if operator_rules.true_ms(draft) >= made.expires_ms else State.OPEN


def worth_cancelling(draft: Draft, tickets: Iterable[TicketRow]) -> list[TicketRow]:
    """One that has only expired is among them, since this machine's clock may be ahead of a worker's."""
    return [each for each in tickets if state_of(draft, each) in (State.OPEN, State.EXPIRED)]


def _check_the_name_is_free(draft: Draft, name: str, *, adds_device: bool) -> None:
    devices = draft.devices(name)
    if devices and not any(map(draft.is_live, devices)):
        raise Refusal("revoked", name)
    if devices and not adds_device:
        raise Refusal("name-taken", name)


def make(draft: Draft, terms: Terms, maker: OperatorAdded | None) -> TicketMade:
    """`terms` are canonical."""
    subject, expires_ms = terms.name or terms.pattern or "", operator_rules.true_ms(draft) + 1000 * terms.lifetime
    if draft.ticket(ticket_id(terms.key)):
        raise Refusal("invalid", subject)
    if maker:
        operator_rules.check_within(maker, subject, terms.groups)
        if not operator_rules.has_uses(draft, maker, terms.uses):
            raise Refusal("operator-used", subject)
        expires_ms = min(expires_ms, maker.expires_ms or expires_ms)
    if terms.name is not None:
        _check_the_name_is_free(draft, terms.name, adds_device=terms.adds_device)
        states = [state_of(draft, each) for each in draft.unspent_tickets(terms.name)]
        if states.count(State.OPEN) >= limits.TICKETS_FOR_A_NAME:
            raise Refusal("many-tickets", terms.name)
    allowed = (terms.name, terms.pattern, terms.groups, terms.uses, expires_ms, terms.adds_device)
    entry = TicketMade(draft.now_ms, draft.actor, terms.key, *allowed, (maker.key, maker.time_ms) if maker else None)
    draft.apply(entry)
    return entry


def joined_as(draft: Draft, ticket: bytes, name: str, wrap_to: bytes) -> str | None:
    """The id of the holder that this very request has enrolled, if it has."""
    row = draft.row(JOINS, request_key(ticket, name, wrap_to))
    return None if row is None else row.decode()


def _label_for(draft: Draft, name: str, device: str | None, wrap_to: str) -> str:
    if device is not None:
        return device
    return f"joined-{hashlib.sha256(wrap_to.encode()).hexdigest()[:8]}" if draft.devices(name) else ""


def _end_of_the_name(draft: Draft, name: str) -> int | None:
    """The period by which all its live devices have expired, if all do."""
    ends = [each.revoked_from for each in draft.devices(name) if draft.is_live(each)]
    return None if not ends or None in ends else max(end or 0 for end in ends)


def is_for(made: TicketMade, name: str) -> bool:
    return matches(made.pattern, name) if made.name is None and made.pattern else name == made.name


def admit(draft: Draft, ticket: TicketRow, name: str, device: str | None, wrap_to: str) -> Holder:
    made = ticket.made
    if identifier := joined_as(draft, ticket.id, name, wrap_to.encode()):
        earlier = draft.holder(identifier)
        if earlier is None or (earlier.ticket, earlier.wrap_to) != (ticket.id, wrap_to) or not draft.is_live(earlier):
            raise Refusal("revoked", name)
        return earlier
    if (state := state_of(draft, ticket)) is not State.OPEN:
        raise Refusal(f"ticket-{state}", name)
    if not is_for(made, name):
        raise Refusal("outside-ticket", name)
    _check_the_name_is_free(draft, name, adds_device=made.adds_device)
    label, end, maker = _label_for(draft, name, device, wrap_to), _end_of_the_name(draft, name), _maker(draft, made)
    if draft.holder(holder_id(name, label)):
        raise Refusal("device-taken", name)
    origin = Origin(b"", wrap_to, ticket.id, operator_rules.charge(draft, maker, name) if maker else b"")
    holder = draft.enroll(name, made.groups, reissue=False, device=label, origin=origin).holder
    return holder if end is None else draft.revoke(holder.id, end)


def enrolled_by(draft: Draft, ticket: TicketRow) -> Iterator[Holder]:
    """Less those whose key an operator has replaced since."""
    for holder in map(draft.holder, draft.joined_by(ticket)):
        if holder and holder.ticket == ticket.id:
            yield holder


def cancel(draft: Draft, ticket: TicketRow, *, revokes: bool = False, in_doubt: bool = False) -> list[Holder]:
    """Gives the keys that it has revoked. In doubt it is journalled in any case, so that a recovery carries it out."""
    if not ticket.is_cancelled or in_doubt:
        draft.apply(TicketCancelled(draft.now_ms, draft.actor, ticket.id, revokes))
    return [draft.revoke_on_request(holder.id, None) for holder in list(enrolled_by(draft, ticket))] if revokes else []


def cancel_all(draft: Draft, journal: Iterable[Entry]) -> list[bytes]:
    """For when nothing shows how they have been used, or which were cancelled. Gives their ids."""
    made = dict.fromkeys(ticket_id(entry.key) for entry in journal if isinstance(entry, TicketMade))
    current = [each for each in map(draft.ticket, made) if each and each.made.expires_ms > draft.begun_ms]
    tickets = worth_cancelling(draft, current)
    for ticket in tickets:
        cancel(draft, ticket)
    return [ticket.id for ticket in tickets]
