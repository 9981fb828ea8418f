"""What `rotate --stolen` does about leaves that devices hold, and that the registry does not know of. No I/O.

A new handover is addressed to a device's old leaf. So the cure must give each key the leaf that its device really has.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from keytide.authority.registry.contract import Holder
from keytide.authority.rotation import cure_rules
from keytide.authority.rotation import rules as rotation_rules
from keytide.authority.rules import Draft
from keytide.schemas import limits
from keytide.schemas.authority.journal import Enrolled, Entry, HandedOver, Revoked, TicketMade
from keytide.schemas.slots import generation_of, leaf_of


def _slots_of(entry: Entry) -> tuple[int, ...]:
    if isinstance(entry, Enrolled):
        return Holder.of(entry).slots
    return (entry.slot,) if isinstance(entry, HandedOver) else ()


def _shut_out(draft: Draft, slot: int, period: int | None = None) -> None:
    """Under a name that stands in for the key's own."""
    number, leaf = generation_of(slot), leaf_of(slot)
    name = f"unknown key {number}-{leaf}"
    if not draft.holder(name):
        draft.apply(Enrolled(draft.now_ms, draft.actor, name, (), leaf, b"", (slot,) if number > 1 else ()))
        draft.revoke(name, period)


def follow_the_dealing(draft: Draft, sequel: Iterable[Entry]) -> list[Entry]:
    """For a generation that is unfinished here, deals the leaves as the bus's own history went on to deal them.

    That grants nothing, since the cure leaves the generation. Gives the entries that were taken in.
    """
    taken: list[Entry] = []
    for entry in sequel:
        newest = draft.generations.newest
        if draft.generations.is_complete or draft.free_leaves(newest) <= 0:
            break
        if isinstance(entry, TicketMade):
            cure_rules.record_as_cancelled(draft, entry)  # Before its uses, so that they are counted.
        if (slot := draft.next_slot(newest)) not in _slots_of(entry):
            continue
        if isinstance(entry, HandedOver) and rotation_rules.hand_over(draft, entry.holder_id):
            taken.append(entry)
        elif isinstance(entry, Enrolled) and _slots_of(entry) == (slot,) and not draft.holder(entry.holder_id):
            cure_rules.record_as_revoked(draft, entry)  # The older trees may have no leaf left for its name.
            taken.append(entry)
        else:
            _shut_out(draft, slot)
    return taken


def announced(journal: Iterable[Entry], periods: Mapping[int, int]) -> Iterator[Revoked]:
    """The revocations that events show, by slot, of the keys in this journal. They outlast a lost journal topic."""
    first_slots: dict[str, int] = {}
    for entry in journal:
        if not isinstance(entry, Enrolled | HandedOver):
            continue
        slots = _slots_of(entry)
        if isinstance(entry, Enrolled):
            first_slots[entry.holder_id] = slots[0]
        if entry.holder_id in first_slots and (found := [periods[slot] for slot in slots if slot in periods]):
            first = first_slots[entry.holder_id]
            yield Revoked(0, "an event", entry.name, leaf_of(first), min(found), (first,), entry.device)


def still_owed(draft: Draft, ids: Iterable[str]) -> list[Holder]:
    """The keys that lack a leaf in an unfinished generation, in the order in which a rotation deals them."""
    if draft.generations.is_complete:
        return []
    layout = draft.generations.parameters[-2].layout
    owed = [holder for each in ids if (holder := draft.holder(each)) and rotation_rules.is_owed(draft, holder)]
    return sorted(owed, key=lambda holder: layout.serial(holder.leaf))


def _deal_up_to(draft: Draft, slot: int, waiting: Iterator[Holder]) -> None:
    """Leaves are dealt in order, so those before this one have gone to the keys whose turn came first."""
    newest = draft.generations.newest
    if draft.generations.is_complete or generation_of(slot) != newest.generation:
        return
    serial = newest.layout.serial
    while draft.free_leaves(newest) > 0 and serial(leaf_of(draft.next_slot(newest))) < serial(leaf_of(slot)):
        if (holder := next(waiting, None)) is None:
            return
        rotation_rules.hand_over(draft, holder.id)


def _deal_to_one_of(draft: Draft, slot: int, holders: list[Holder]) -> bool:
    """To the first whose turn has not come, if this is the next leaf."""
    newest = draft.generations.newest
    if draft.free_leaves(newest) <= 0 or draft.next_slot(newest) != slot:
        return False
    while holders:
        if rotation_rules.hand_over(draft, holders.pop(0).id):
            return True
    return False


def shut_out_unknown(draft: Draft, periods: Mapping[int, int], journal: Sequence[Entry], owed: list[Holder]) -> bool:
    """An event may be about a leaf that was dealt after the journal ends. No later cover may take it in.

    Says whether there was one.
    """
    known, dealt = draft.generations.parameters, {slot for entry in journal for slot in _slots_of(entry)}
    unknown: list[tuple[int, int, int]] = []
    for slot in periods:
        number, leaf = generation_of(slot), leaf_of(slot)
        is_in_a_tree = 1 <= number <= len(known) and leaf < known[number - 1].capacity
        if is_in_a_tree and slot not in dealt and slot not in draft.writes.revocations:
            unknown.append((number, known[number - 1].layout.serial(leaf), slot))
    # By a guess, a key that is revoked or expires gets only a leaf whose updates end with its own.
    by_end = defaultdict[int | None, list[Holder]](list)
    for holder in owed:
        by_end[holder.revoked_from].append(holder)
    waiting = iter(by_end[None])
    for _, _, slot in sorted(unknown):
        _deal_up_to(draft, slot, waiting)
        if not _deal_to_one_of(draft, slot, by_end[periods[slot]]):
            _shut_out(draft, slot, min(periods[slot], limits.LAST_SECOND))
    return bool(unknown)


def finish_dealing(draft: Draft, ids: Iterable[str]) -> None:
    """Devices go through each generation in turn, so one whose handovers were cut short needs the rest first."""
    newest = draft.generations.newest
    for holder in still_owed(draft, ids):
        if draft.free_leaves(newest) <= 0 or draft.next_slot(newest) in draft.writes.revocations:
            break  # An unknown key has that leaf, so every key that is not revoked has had its turn.
        rotation_rules.hand_over(draft, holder.id)
    rotation_rules.complete(draft)
