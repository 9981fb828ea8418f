"""What a registry must not go on with when no bus can say what happened after it.

During a rotation it may have dealt leaves that it no longer knows. A key on such a leaf could never be revoked.
"""

import logging
from collections.abc import Iterable

from keytide.authority.journal.ledger import Ledger
from keytide.authority.journal.replaying import commit_or_refuse
from keytide.authority.keys.key_ring import Masters
from keytide.authority.registry.generations import Generations
from keytide.authority.rotation import rules as rotation_rules
from keytide.authority.rotation.rewriting import within
from keytide.authority.rules import Draft
from keytide.reporting.errors import RefusedError

log = logging.getLogger("keytide.authority")


def check_nothing_later(known: Generations, records: Iterable[bytes], source: str) -> None:
    """`records` are links and retirements from outside the registry."""
    found = known.lineage.extended(records)
    later = [link for link in (*found.links, *found.rivals) if link.parameters.generation > known.lineage.newest.number]
    if later:
        raise RefusedError(
            f"{source} shows generation {later[-1].parameters.generation}, which came after this state of the "
            "authority. Going on would bring back a generation that may be retired or stolen; restore a newer backup, "
            "or use `keytide restore --stolen --new-bus`"
        )


def _drop_the_unlinked(ledger: Ledger) -> None:
    head, last = ledger.head(), ledger.generations().lineage.newest.number
    draft = Draft.from_nothing(ledger.parameters, ledger.clock(), "recovery")
    for entry in ledger.journal(head):
        if kept := within(draft, entry, last):
            draft.apply(kept)
    commit_or_refuse(ledger, head.encode(), draft.writes)


def check_dealt(draft: Draft, names: Iterable[str], masters: Masters, *, may_drop: bool) -> bool:
    """Whether there is a rotation to drop. It refuses where that is not allowed, or not enough."""
    known = draft.generations
    owed = (holder for holder in map(draft.holder, names) if holder and rotation_rules.is_owed(draft, holder))
    if known.is_linked and not known.is_complete and any(owed):
        raise RefusedError(
            f"generation {known.newest.generation} had begun, and its handovers had not ended, so it may hold keys "
            "that could never be revoked; restore a newer backup, or use `keytide restore --stolen --new-bus`"
        )
    if known.is_linked and not masters.has_seed_beyond(known.parameters):
        return False
    if not may_drop:
        raise RefusedError(
            f"the rotation to generation {known.lineage.newest.number + 1} was under way, so that one may hold keys "
            "that could never be revoked; restore a newer backup, or give the rotation up with --drop-rotation"
        )
    return True


def settle_rotation(ledger: Ledger, masters: Masters, *, may_drop: bool) -> None:
    names = (holder.id for holder in ledger.holders())
    if not check_dealt(ledger.draft("recovery"), names, masters, may_drop=may_drop):
        return
    if not ledger.generations().is_linked:
        _drop_the_unlinked(ledger)
    masters.keep_only(ledger.generations().parameters)
    log.warning(
        "the rotation is given up. Senders and devices that had followed it get nothing more of that generation: "
        "run `keytide rotate` now, and give them its fingerprint with --trust"
    )
