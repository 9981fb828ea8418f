"""Tells a sender that a key which was just revoked can still read its message."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from keytide.bus.pending_revocations import pending_revocation
from keytide.cli.console.terminal import say
from keytide.schemas.mail.message import Message
from keytide.schemas.mail.prepared import Prepared
from keytide.schemas.periods import format_time
from keytide.schemas.rotation.lineage import Lineage

_PATIENCE = 0.3
"""Seconds by which the look may outlast the post."""
_SOON = 2
"""Periods. What lies further ahead is an expiry, which no sender would wait for."""


async def _note(bus: str, lineage: Lineage, prepared: Prepared, home: Path | None) -> str | None:
    schedule, shown = lineage.base.schedule, Message.decode(prepared.message).shown_period
    period = schedule.period_at(prepared.time_ms / 1000) if shown is None else shown
    through = max(period, schedule.period_at(time.time())) + _SOON
    effective = await pending_revocation(bus, lineage, period, through=through, directory=home)
    if effective is None:
        return None
    return (
        f"note: a revocation takes effect only from period {effective}, so the revoked key can read this message if "
        f"it is a recipient; to wait for that period, send with --at {format_time(schedule.start(effective))}"
    )


@asynccontextmanager
async def noting_revocations(bus: str, lineage: Lineage, prepared: Prepared, home: Path | None) -> AsyncIterator[None]:
    """Looks while the block posts the message. Whatever goes wrong with the look, it says nothing."""
    look = asyncio.create_task(_note(bus, lineage, prepared, home))
    try:
        yield
        await asyncio.wait([look], timeout=_PATIENCE)
    finally:
        look.cancel()
        (note,) = await asyncio.gather(look, return_exceptions=True)
    if isinstance(note, str):
        say(note)
