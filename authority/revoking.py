"""Revokes names, and reports only what is true, also when the bus is down or the registry is stale."""

import logging
from collections.abc import Callable
from dataclasses import replace

from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.registry.contract import Head
from keytide.authority.revocation_rules import Revocation
from keytide.authority.rules import Draft, Refusal
from keytide.reporting.errors import BehindError, ClockError, UnavailableError

log = logging.getLogger("keytide.authority")

Doubt = BehindError | ClockError | UnavailableError
"""Why the bus could not confirm that the registry is up to date."""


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
    return replace(revocation, holders=tuple(holders), already=())


def revoke(bus_copy: BusCopy, actor: str, decide: Callable[[Draft, bool], Revocation]) -> Revocation:
    """`decide` is told whether the registry is in doubt."""

    def record(*, in_doubt: bool) -> tuple[Revocation, Head]:
        return bus_copy.ledger.change(actor, lambda draft: decide(draft, in_doubt))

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
