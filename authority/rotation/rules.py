"""The steps of a rotation, on a `Draft`. No I/O.

1. There is one rotation at a time: `begin`, `hand_over` for each holder, `link`, `complete`. Until the link, a new
   holder joins the old generations alone, and is handed over like the others. Only a theft is linked before the
   leaves are dealt, since whoever is revoked between the cut-over and its turn can no longer be given one (rule 3).
2. A generation starts, and is retired, only with a period that is not sealed. So no sealed period's updates change.
3. A holder is handed over only while it has a period in the new generation, and none that is sealed shuts it out.
   After a theft, only if it has a key of its own to wrap to: the thief knows every old vector.
4. Generations are retired, and then erased, from the oldest on, and only once the next has all its handovers.
   One is erased only after the next has begun.
"""

from keytide.authority.registry.contract import Holder
from keytide.authority.rules import Draft
from keytide.reporting.errors import RefusedError
from keytide.schemas.authority.journal import Completed, HandedOver, Linked, Retired, Rotated
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Generation
from keytide.schemas.rotation.links import Link, Retirement


def begin(draft: Draft, new: Parameters, holders: int) -> None:
    known = draft.generations
    if not known.is_complete or new.generation != known.newest.generation + 1:
        raise RefusedError(
            "another `keytide rotate` has begun meanwhile; let it finish, or run it again where it began"
        )
    if holders > new.capacity:
        raise RefusedError(f"{holders:,} holders do not fit a tree of {new.capacity:,} leaves; raise --capacity")
    draft.apply(Rotated(draft.now_ms, draft.actor, new.encode(), holders))


def link(
    draft: Draft, wanted: int | None, old: SigningKey, new: SigningKey, root: SigningKey | None, *, stolen: bool
) -> None:
    known = draft.generations
    if known.is_linked:
        return
    previous = known.lineage.newest.parameters
    first = max(wanted or 0, known.newest.first_period, draft.head.unsealed)
    signed = Link(previous.fingerprint, known.newest.encode(), first, stolen).signed(old, new, root)
    signed.check(previous)
    draft.apply(Linked(draft.now_ms, draft.actor, signed.encode()))
    confirm_erasures(draft, new)


def confirm_erasures(draft: Draft, signer: SigningKey) -> None:
    """Readers may take only the newest generation's word for an erasure. `signer` is that one's."""
    lineage = draft.generations.lineage
    newest, erased = lineage.newest.parameters.fingerprint, [each for each in lineage.generations if each.erased]
    if erased and not any(each.erased and each.fingerprint == newest for each in lineage.retirements):
        _announce(draft, Retirement(newest, erased[-1].number, erased[-1].retired_from or 0, True), signer)


def has_use_for(draft: Draft, holder: Holder, number: int) -> bool:
    """Whether the holder is live now, or was in some period of that generation."""
    generation = draft.generations.lineage.numbered(number)
    first = min(draft.head.unsealed, generation.first_period) if generation else draft.head.unsealed
    return holder.revoked_from is None or holder.revoked_from > first


def is_owed(draft: Draft, holder: Holder) -> bool:
    known = draft.generations
    number, follows_a_theft = known.newest.generation, known.is_linked and known.lineage.links[-1].stolen
    if holder.generation != number - 1 or not has_use_for(draft, holder, number):
        return False
    if holder.revoked_from is not None and holder.revoked_from < draft.head.unsealed:
        return False  # The sealed updates cover every leaf that is not dealt yet, so a key there would open them.
    return draft.free_leaves(known.newest) > 0 and (holder.wrap_to is not None or not follows_a_theft)


def is_left_behind(draft: Draft, key: Holder, number: int) -> bool:
    """Whether the key is revoked, and that generation is the first in which it has no leaf."""
    is_under_way = number > draft.generations.completed
    return key.generation == number - 1 and not draft.is_live(key) and not (is_under_way and is_owed(draft, key))


def hand_over(draft: Draft, identifier: str) -> Holder | None:
    """By the holder as it stands in this draft, since it may have been revoked or replaced after it was listed."""
    holder = draft.holder(identifier)
    if holder is None or draft.generations.is_complete or not is_owed(draft, holder):
        return None
    slot = draft.next_slot(draft.generations.newest)
    draft.apply(HandedOver(draft.now_ms, draft.actor, holder.name, slot, holder.revoked_from, holder.device))
    return holder.with_slot(slot)


def complete(draft: Draft) -> None:
    if not draft.generations.is_complete:
        draft.apply(Completed(draft.now_ms, draft.actor, draft.generations.newest.generation))


def check_retirable(draft: Draft, number: int) -> Generation:
    known = draft.generations
    generation = known.lineage.numbered(number)
    if generation is None:
        raise RefusedError(f"there is no generation {number}; see `keytide status`")
    if generation.retired_from is None and number >= known.completed:
        cure = "`keytide rotate` first" if known.is_complete else "`keytide rotate` again, to finish the handovers"
        raise RefusedError(f"devices still depend on generation {number}; run {cure}")
    return generation


def retire(draft: Draft, number: int, signer: SigningKey) -> None:
    """`signer` is the newest linked generation's."""
    lineage = draft.generations.lineage
    if check_retirable(draft, number).retired_from is not None:
        return
    if older := [each.number for each in lineage.generations[: number - 1] if each.retired_from is None]:
        raise RefusedError(f"retire generation {older[0]} first")
    from_period = max(draft.head.unsealed, lineage.generations[number].first_period)
    _announce(draft, Retirement(lineage.newest.parameters.fingerprint, number, from_period, False), signer)


def erase(draft: Draft, number: int, signer: SigningKey, published_before: int, *, was_retired: bool) -> None:
    """`published_before` is the first period whose update may not be out yet. `was_retired` is before this draft."""
    lineage, generation = draft.generations.lineage, check_retirable(draft, number)
    if generation.erased:
        return
    if older := [each.number for each in lineage.generations[: number - 1] if not each.erased]:
        raise RefusedError(f"erase generation {older[0]} first")
    if number >= draft.generations.completed:
        raise RefusedError("its key is needed for the handovers; run `keytide rotate` again to finish them")
    # Until the next generation has begun, senders still need this one.
    last_needed = max((generation.retired_from or 0) - 1, lineage.generations[number].first_period)
    if generation.retired_from is None or published_before <= last_needed:
        cure = "erase it after that" if was_retired else "retire it now without --erase, and erase it after that"
        raise RefusedError(
            f"generation {number} is needed until period {last_needed} is published, so nothing has changed; {cure}"
        )
    _announce(draft, Retirement(lineage.newest.parameters.fingerprint, number, generation.retired_from, True), signer)


def _announce(draft: Draft, retirement: Retirement, signer: SigningKey) -> None:
    signed = retirement.signed(signer)
    Retirement.verify(signed.encode(), draft.generations.lineage.newest.parameters)
    draft.apply(Retired(draft.now_ms, draft.actor, signed.encode()))
