"""What the revocation of a name takes in. No I/O.

1. It takes every device of the name, and cancels the tickets that are for that one name.
2. That of one device leaves the others. It cancels the ticket that the device came by, if that could add another.
3. On a registry that may be stale, the request itself is journalled, so that a recovery carries it out on whatever
   keys the name has by then.
4. Any time in the future makes it an expiry, of which the gates are not told. That of a name leaves its tickets
   while it has a live device, since one that they add inherits the expiry.
"""

from collections.abc import Sequence

from keytide.authority.registry.contract import Holder
from keytide.authority.registry.tickets import TicketRow
from keytide.authority.rules import NOTED, Draft, Refusal
from keytide.authority.tickets import rules as ticket_rules
from keytide.runtime.frozen import frozen
from keytide.schemas.names import holder_id
from keytide.schemas.periods import Moment, Schedule, to_seconds

Target = tuple[str, str | None]
"""A name, and one device's label or None for all."""


@frozen
class Revocation:
    """What `Authority.revoke` has done: the `holders`, and the `effective_period` from which they are shut out."""

    holders: tuple[Holder, ...]
    """A device that was revoked before is left out, unless all of its name's were."""
    announced: bool
    """False if the bus was out of reach. The revocation holds all the same, and its event follows later."""
    already: tuple[str, ...] = ()
    """The names that had been revoked before, from no later a period than was asked for now."""
    cancelled_tickets: tuple[str, ...] = ()
    """Their ids."""

    @property
    def effective_period(self) -> int:
        """From this period on, every one of the keys is shut out. It is 0 if there was no key, but only a ticket."""
        return max((holder.revoked_from or 0 for holder in self.holders), default=0)


def period_asked_for(schedule: Schedule, now: float, at: Moment | None) -> int | None:
    """A time that is still to come in this period gives the next, since only a period to come makes an expiry."""
    if at is None:
        return None
    seconds = to_seconds(at, now)
    return max(schedule.period_at(seconds), schedule.period_at(now) + 1 if seconds > now else 0)


def keys_of(draft: Draft, target: Target) -> list[Holder]:
    name, device = target
    if device is None:
        return draft.devices(name)
    return [holder] if (holder := draft.holder(holder_id(name, device))) else []


def _tickets_of(draft: Draft, target: Target) -> list[TicketRow]:
    name, device = target
    if device is None:
        return ticket_rules.worth_cancelling(draft, draft.unspent_tickets(name))
    came_by = [ticket for key in keys_of(draft, target) for ticket in draft.tickets_behind(key)]
    return ticket_rules.worth_cancelling(draft, came_by)


def is_known(draft: Draft, target: Target) -> bool:
    return bool(keys_of(draft, target) or _tickets_of(draft, target))


def end_tickets(draft: Draft, target: Target, period: int | None) -> list[TicketRow]:
    """It comes after the revocation of the keys. Gives those that it has cancelled."""
    name, device = target
    if device is None and draft.is_expiry(period):
        ends = [each.revoked_from for each in draft.devices(name) if draft.is_live(each)]
        if ends and None not in ends:
            return []
    tickets = _tickets_of(draft, target)
    for ticket in tickets:
        ticket_rules.cancel(draft, ticket)
    return tickets


def revoke_all(draft: Draft, targets: Sequence[Target], period: int | None, *, in_doubt: bool = False) -> Revocation:
    draft.prefetch_names([name for name, _ in targets])
    holders, already, cancelled = list[Holder](), list[str](), list[str]()
    for target in targets:
        (name, device), keys = target, keys_of(draft, target)
        if not keys and not _tickets_of(draft, target):
            raise Refusal("unknown-device" if draft.devices(name) else "unknown-name", name)
        revoked = [draft.revoke_on_request(key.id, period) for key in keys]
        tickets = end_tickets(draft, target, period)
        if in_doubt:
            draft.record(NOTED, name, period, device)
        if revoked == keys and not tickets:
            already.append(name)
        changed = [now for now, before in zip(revoked, keys, strict=True) if now != before]
        holders += changed or revoked
        cancelled += [ticket.id.hex() for ticket in tickets]
    return Revocation(tuple(holders), False, tuple(already), tuple(cancelled))


def cancel_ticket(draft: Draft, identifier: bytes, *, revokes: bool, in_doubt: bool = False) -> Revocation:
    ticket = draft.ticket(identifier)
    if ticket is None:
        raise Refusal("unknown-ticket", "")
    holders = ticket_rules.cancel(draft, ticket, revokes=revokes, in_doubt=in_doubt)
    return Revocation(tuple(holders), False, cancelled_tickets=(identifier.hex(),))
