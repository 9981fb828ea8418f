"""Learns what a bus or a relay knows that a sender's file does not: later links, and the time."""

import logging

from keytide.bus.rotation.feed import RotationFeed, Signs
from keytide.bus.rotation.link_reader import LinkReader
from keytide.reporting.errors import UnavailableError
from keytide.runtime.frozen import frozen
from keytide.schemas.periods import format_time
from keytide.schemas.rotation.lineage import Lineage

log = logging.getLogger("keytide.sender")

_COPY_LAGS = 120
"""Seconds into a period by which a cache or a static site is taken to have its update."""


@frozen
class Look:
    lineage: Lineage
    signs: Signs


class Following:
    def __init__(self, feed: RotationFeed) -> None:
        self._feed = feed
        self.links = LinkReader(feed, log)

    async def look(self, known: Lineage, trust: str | None = None) -> Look:
        lineage = await self.links.follow(known, trust)
        signs = await self._feed.signs(lineage)
        if signs.has_strangers:
            self.links.met_a_stranger()
        return Look(lineage, signs)


def check_is_recent(look: Look, now: float) -> None:
    """A copy that lacks the current period may lack a link too."""
    base = look.lineage.base
    newest = base.first_period if look.signs.begun is None else look.signs.begun
    if look.signs.may_be_old and newest < base.schedule.period_at(now - _COPY_LAGS):
        raise UnavailableError(
            f"the server's head ends with {base.schedule.describe(newest)}, and this machine's clock says "
            f"{format_time(now)}; so it may be an old copy, from before a rotation. Ask a relay that is up, or the bus"
        )
