"""Takes a journal's entries into a new registry, less the generations that it will not go on with. No I/O."""

from dataclasses import replace

from keytide.authority.rules import Draft
from keytide.schemas.authority.journal import Completed, Enrolled, Entry, HandedOver, Linked, Retired, Revoked, Rotated
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.links import Link, Retirement
from keytide.schemas.slots import generation_of, leaf_of


def _enrolment_within(entry: Enrolled, last_generation: int) -> Enrolled | None:
    slots = tuple(slot for slot in entry.slots or (entry.leaf,) if generation_of(slot) <= last_generation)
    if not slots:
        return None
    return replace(entry, leaf=leaf_of(slots[-1]), slots=slots if generation_of(slots[-1]) > 1 else ())


def _revocation_within(draft: Draft, entry: Revoked) -> Revoked | None:
    """None if the key has gone with its generation. The name's earlier key, if any, is then revoked already."""
    holder = draft.holder(entry.holder_id)
    if holder is None or (holder.revoked_from is not None and holder.revoked_from <= entry.period):
        return None
    return replace(entry, leaf=holder.leaf, slots=holder.all_slots)


def within(draft: Draft, entry: Entry, last_generation: int) -> Entry | None:
    """The entry as it follows on this draft if there is no generation after the given one. None if nothing is left."""
    match entry:
        case Enrolled():
            return _enrolment_within(entry, last_generation)
        case Revoked():
            return _revocation_within(draft, entry)
        case Rotated():
            is_kept = Parameters.decode(entry.parameters).generation <= last_generation
        case Linked():
            is_kept = Link.decode(entry.link).parameters.generation <= last_generation
        case HandedOver():
            is_kept = generation_of(entry.slot) <= last_generation
        case Completed():
            is_kept = entry.generation <= last_generation
        case Retired():
            signer = Retirement.decode(entry.retirement).fingerprint
            is_kept = draft.generations.lineage.with_fingerprint(signer) is not None
        case _:
            is_kept = True
    return entry if is_kept else None
