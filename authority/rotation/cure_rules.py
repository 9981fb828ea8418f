"""What `rotate --stolen` believes of the journal, and what it undoes. No I/O.

The operator trusts the registry's entries up to some revision. A thief may have made any later one, and any that only
the bus holds. Of those:

1. Every revocation, cancellation of a ticket and removal of an operator is kept, whoever made it.
2. Every key that was enrolled is revoked, and gets no handover. Every operator who was added is removed, and every
   ticket that was made is cancelled. A key of another history leaves a revoked record of its name, and counts as a use
   of its ticket. Where it cannot, that ticket is cancelled, and so is any that could bring the name back.
   The record of a key that is shut out has the groups of the device's last trusted key, or none.
3. A seal of a period that has not begun is dropped. A revocation that was dated by it starts with the next period.
4. A generation is kept if a link can be made from it, since devices have followed it. Otherwise it is dropped, with
   all later ones. One that has no link yet is always dropped, since no reader knows of it.
5. An erasure is dropped if the master key is still here, so that the new generation does not confirm it.
6. The answer to an order that revokes or cancels is dropped, so that a false one cannot stand in for the deed.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from keytide.authority.keys.master_key import check_recipient
from keytide.authority.registry.contract import OPERATORS, RUN_ID_SIZE, Holder
from keytide.authority.registry.generations import Generations
from keytide.authority.revocation_rules import end_tickets, keys_of
from keytide.authority.rotation.rewriting import within
from keytide.authority.rules import NOTED, Draft, Origin
from keytide.authority.tickets import rules as ticket_rules
from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.authority.commands import CANCEL_TICKET, REVOKE
from keytide.schemas.authority.journal import (
    Answered,
    Enrolled,
    Entry,
    OperatorAdded,
    OperatorRemoved,
    Retired,
    Revoked,
    Rotated,
    Sealed,
    TicketCancelled,
    TicketMade,
)
from keytide.schemas.authority.ticket import ticket_id
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.links import Retirement
from keytide.schemas.slots import generation_of, leaf_of

HasKey = Callable[[Parameters], bool]


def first_suspect(
    journal: Sequence[Entry], known: Generations, has_key: HasKey, current: int, max_jump: int
) -> int | None:
    """The first revision that speaks against itself: a leap into the future, or a rotation that left no key here."""
    unsealed, longest_leap = known.base.first_period, max(1, max_jump // known.base.period_length)
    root_signed = [link.parameters for link in known.lineage.links if link.by_root]
    erased = [each.parameters for each in known.lineage.generations if each.erased]
    for revision, entry in enumerate(journal, 1):
        if isinstance(entry, Sealed):
            if entry.period > current and entry.period - unsealed > longest_leap:
                return revision
            unsealed = entry.period + 1
        if isinstance(entry, Rotated):
            new = Parameters.decode(entry.parameters)
            if not has_key(new) and new not in root_signed and new not in erased:
                return revision
    return None


def generation_to_leave(known: Generations, trusted: Generations, has_key: HasKey, root: bytes | None) -> Parameters:
    """The one that the new link leads from. `root` is the public half of the root's key, if that was given."""
    vouched_for = [trusted.lineage.newest.number]
    vouched_for += [
        link.parameters.generation
        for link, old in zip(known.lineage.links, known.parameters, strict=False)
        if old.root and old.root == trusted.lineage.newest.parameters.root
    ]
    for generation in reversed(known.lineage.generations[max(vouched_for) :]):
        parameters = generation.parameters
        if has_key(parameters) and parameters.root in (None, root) and generation.number < limits.GENERATIONS:
            return parameters
    return known.parameters[max(vouched_for) - 1]


def undated(entries: Iterable[Entry], current: int) -> Iterator[Entry]:
    """With no seal beyond the current period, and no revocation that had to wait for such a seal."""
    false_end = current
    for entry in entries:
        if isinstance(entry, Sealed) and entry.period > current:
            false_end = max(false_end, entry.period)
            yield replace(entry, period=current)
        elif isinstance(entry, Revoked) and current + 1 < entry.period <= false_end + 1:
            yield replace(entry, period=current + 1)
        else:
            yield entry


def _current(draft: Draft) -> int:
    return draft.parameters.schedule.period_at(draft.now_ms / 1000)


def _is_dropped(draft: Draft, entry: Entry, has_key: HasKey) -> bool:
    if isinstance(entry, Sealed):
        return entry.period < draft.head.unsealed
    if isinstance(entry, Answered):
        return entry.action in (REVOKE, CANCEL_TICKET)
    if isinstance(entry, Retired) and (retirement := Retirement.decode(entry.retirement)).erased:
        return has_key(draft.generations.parameters[retirement.generation - 1])
    return False


def _with_trusted_groups(draft: Draft, entry: Enrolled) -> Enrolled:
    """Or `enroll --keep-groups` would give a device the groups that a thief chose for its name."""
    earlier = draft.holder(entry.holder_id)
    return replace(entry, groups=earlier.groups if earlier else ())


def take_in(draft: Draft, trusted: Sequence[Entry], later: Sequence[Entry], last: int, has_key: HasKey) -> None:
    """Fills an empty draft. `last` is the last generation to keep."""
    for entry in trusted:
        if kept := within(draft, entry, last):
            draft.apply(kept)
    for entry in undated(later, _current(draft)):
        kept = within(draft, entry, last)
        if isinstance(kept, Enrolled):
            kept = _with_trusted_groups(draft, kept)
        if kept and not _is_dropped(draft, kept, has_key):
            draft.apply(kept)


def _is_about(entry: Revoked | Answered, holder: Holder) -> bool:
    """A key that the name was given afterwards is not meant."""
    if isinstance(entry, Revoked):
        return (entry.slots or (entry.leaf,))[0] == holder.slots[0]
    return entry.action == NOTED and holder.enrolled_ms <= entry.time_ms


def _outlives_the_cure(draft: Draft, holder: Holder) -> bool:
    """The periods up to now are sealed later, so `is_live` would take in a key that has been replaced in them."""
    return holder.revoked_from is None or holder.revoked_from > max(draft.head.unsealed, _current(draft) + 1)


def _age_key_alone(entry: Enrolled) -> bytes:
    """By it a replay of the join is known. A thief may have put anything there."""
    with suppress(InputError, UnicodeDecodeError):
        if entry.ticket:
            return Origin(wrap_to=check_recipient(entry.run[RUN_ID_SIZE:].decode())).note
    return b""


def _on_free_leaves(draft: Draft, entry: Enrolled) -> Enrolled | None:
    """On its own if they are the next, and otherwise on one that stands in for them. None if the trees are full."""
    known = draft.generations.parameters
    free = [draft.next_slot(each) for each in known if draft.free_leaves(each) > 0]
    kept = within(draft, entry, len(known))
    if isinstance(kept, Enrolled) and list(slots := Holder.of(kept).slots) == sorted(set(free).intersection(slots)):
        return kept
    # The next leaves of an unfinished generation are for `finish_dealing`, and devices may hold them already.
    spare = [slot for slot in free if generation_of(slot) <= draft.generations.completed]
    if not spare:
        return None
    return replace(entry, leaf=leaf_of(spare[-1]), slots=(spare[-1],) if generation_of(spare[-1]) > 1 else ())


def record_as_revoked(draft: Draft, entry: Enrolled) -> None:
    """So that no ticket brings the name back, its device gets a farewell, and `audit` shows it.

    Not if the registry has a key of its own there that goes on.
    """
    earlier = draft.holder(entry.holder_id)
    if earlier and _outlives_the_cure(draft, earlier):
        return
    if kept := _on_free_leaves(draft, replace(entry, run=_age_key_alone(entry))):
        draft.apply(_with_trusted_groups(draft, kept))
        draft.revoke(kept.holder_id)


def record_as_cancelled(draft: Draft, entry: TicketMade) -> None:
    """So that it cannot be made anew."""
    if draft.ticket(ticket_id(entry.key)) is None:
        expires_ms = min(entry.expires_ms, draft.now_ms + 1000 * limits.TICKET_LIFETIME)
        draft.apply(replace(entry, time_ms=min(entry.time_ms, draft.now_ms), expires_ms=expires_ms))
        _cancel(draft, ticket_id(entry.key), revokes=False)


def _revoke_again(draft: Draft, entry: Revoked | Answered) -> None:
    target = (entry.name, entry.device)
    if (entry.period or 0) > limits.LAST_SECOND:
        return
    for holder in keys_of(draft, target):
        if _is_about(entry, holder):
            draft.revoke(holder.id, entry.period)
    if isinstance(entry, Answered) and entry.action == NOTED:
        end_tickets(draft, target, entry.period)


def _keep_refusal(draft: Draft, entry: Entry) -> None:
    """Doing so twice is harmless."""
    if isinstance(entry, Revoked | Answered):
        _revoke_again(draft, entry)
    elif isinstance(entry, TicketCancelled):
        _cancel(draft, entry.ticket, revokes=entry.revokes)
    elif isinstance(entry, OperatorRemoved):
        _remove_operator(draft, entry.key)


def keep_refusals(draft: Draft, elsewhere: Iterable[Entry], by_events: Iterable[Revoked]) -> None:
    """Of entries that belong to another history, takes in only what shuts someone out.

    It comes before the seal. Or a revocation would be put off, and the periods in between published for its key.
    """
    entries = list(undated(elsewhere, max(draft.head.unsealed - 1, _current(draft))))
    # The registry's own keys first: once another key is recorded in its place, no revocation finds one.
    for entry in (*entries, *by_events):
        _keep_refusal(draft, entry)
    for entry in entries:
        if isinstance(entry, TicketMade):
            record_as_cancelled(draft, entry)
        elif isinstance(entry, Enrolled):
            record_as_revoked(draft, entry)
        else:
            _keep_refusal(draft, entry)


def cancel_the_miscounted(draft: Draft, entries: Iterable[Entry]) -> list[bytes]:
    """The tickets that have enrolled a key of which this draft has no record. Gives their ids."""
    cancelled = []
    for entry in entries:
        if isinstance(entry, Enrolled) and entry.ticket and (ticket := draft.ticket(entry.ticket)):
            is_counted = ticket_rules.joined_as(draft, ticket.id, entry.name, entry.run[RUN_ID_SIZE:]) is not None
            if not is_counted and not ticket.is_spent:
                ticket_rules.cancel(draft, ticket)
                cancelled.append(ticket.id)
    return cancelled


def cancel_for_the_unrecorded(draft: Draft, journal: Iterable[Entry], gains: Iterable[Entry]) -> list[bytes]:
    """The journal's tickets for a name that has gained a key, and has no record in this draft. Gives their ids."""
    names = {entry.name for entry in gains if isinstance(entry, Enrolled)}
    unrecorded = [name for name in names if not draft.devices(name)]
    made = (entry for entry in journal if isinstance(entry, TicketMade))
    for_them = [each for each in made if any(ticket_rules.is_for(each, name) for name in unrecorded)]
    return ticket_rules.cancel_all(draft, for_them)


def _remove_operator(draft: Draft, key: bytes) -> None:
    if row := draft.row(OPERATORS, key):
        draft.apply(OperatorRemoved(draft.now_ms, draft.actor, OperatorAdded.decode(row).label, key))


def remaining_operators(draft: Draft, journal: Iterable[Entry]) -> list[str]:
    """Their labels."""
    keys = dict.fromkeys(entry.key for entry in journal if isinstance(entry, OperatorAdded))
    return [operator.label for operator in map(draft.operator, keys) if operator]


def _cancel(draft: Draft, identifier: bytes, *, revokes: bool) -> None:
    if ticket := draft.ticket(identifier):
        ticket_rules.cancel(draft, ticket, revokes=revokes)


def shut_out_newcomers(draft: Draft, later: Iterable[Entry]) -> None:
    for entry in later:
        if isinstance(entry, Enrolled) and draft.holder(entry.holder_id):
            draft.revoke(entry.holder_id)
        elif isinstance(entry, TicketMade):
            _cancel(draft, ticket_id(entry.key), revokes=False)
        elif isinstance(entry, OperatorAdded):
            _remove_operator(draft, entry.key)
