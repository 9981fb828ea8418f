"""Revokes names, and reports only what is true, also when the bus is down or the registry is stale."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.registry.contract import HOLDERS, Head, Holder
from keytide.authority.rules import Draft, Refusal
from keytide.reporting.errors import BehindError, ClockError, UnavailableError

log = logging.getLogger("keytide.authority")

Doubt = BehindError | ClockError | UnavailableError
"""Why the bus could not confirm that the registry is up to date."""


@dataclass(frozen=True)
class Revocation:
    """What `Authority.revoke` has done: the `holders`, and the `effective_period` from which they are shut out."""

    holders: tuple[Holder, ...]
    announced: bool
    """False if the bus was out of reach. The revocation holds all the same, and its event follows later."""
    already: tuple[str, ...] = ()
    """The names that had been revoked before, from no later a period than was asked for now."""

    @property
    def effective_period(self) -> int:
        """From this period on, every one of the keys is shut out."""
        return max(holder.revoked_from or 0 for holder in self.holders)


def draft_revocation(draft: Draft, names: Sequence[str], period: int | None, *, in_doubt: bool = False) -> Revocation:
    draft.prefetch(HOLDERS, (name.encode() for name in names))
    holders, already = [], []
    for name in names:
        before = draft.holder(name)
        holders.append(draft.revoke_in_doubt(name, period) if in_doubt else draft.revoke_on_request(name, period))
        if holders[-1] == before:
            already.append(name)
    return Revocation(tuple(holders), announced=False, already=tuple(already))


def _sync(bus_copy: BusCopy) -> Doubt | None:
    try:
        bus_copy.sync()
    except (BehindError, ClockError, UnavailableError) as doubt:
        return doubt
    return None


def _at_the_latest(bus_copy: BusCopy, revocation: Revocation) -> Revocation:
    """The current period may be out, unknown to this registry. So only the next one can be promised."""
    following = bus_copy.ledger.parameters.schedule.period_at(bus_copy.ledger.clock()) + 1
    holders = [replace(holder, revoked_from=max(holder.revoked_from or 0, following)) for holder in revocation.holders]
    return Revocation(tuple(holders), announced=False)


def revoke(bus_copy: BusCopy, actor: str, names: Sequence[str], period: int | None) -> Revocation:
    def record(*, in_doubt: bool) -> tuple[Revocation, Head]:
        return bus_copy.ledger.change(actor, lambda draft: draft_revocation(draft, names, period, in_doubt=in_doubt))

    doubt = _sync(bus_copy)
    try:
        revocation, head = record(in_doubt=doubt is not None)
    except (BehindError, Refusal) as error:
        if isinstance(doubt, BehindError) or isinstance(error, BehindError):
            raise BehindError(f"nothing was revoked, so do it again after recovery; {doubt or error}") from None
        raise
    if isinstance(doubt, BehindError):
        raise BehindError(f"the revocation is noted, but takes effect only on recovery; {doubt}")
    if doubt is None:
        try:
            bus_copy.sync(head)
        except BehindError as error:
            # The registry may have lost this very change.
            raise BehindError(f"the revocation may not hold, so do it again after recovery; {error}") from None
        except (ClockError, UnavailableError) as error:
            doubt = error
        else:
            return replace(revocation, announced=True)
    log.warning("%s; the revocation holds, and will be announced once that is mended", doubt)
    return _at_the_latest(bus_copy, revocation)
