"""Brings a sender's file up to date along the links."""

import logging

from keytide.bus.opening import open_feed
from keytide.runtime.loops import run_blocking
from keytide.schemas.lineage import Lineage
from keytide.storage.outputs import Contents, open_output
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.sender")


def refresh(params: StrPath, bus: StrPath, *, trust: str | None = None) -> Lineage:
    """Rewrites the file. On an alarm it does so too, so that nothing more is encrypted with it, and then raises."""
    known = Lineage.load(params)

    async def fetch() -> list[bytes]:
        feed = open_feed(bus, known.base)
        try:
            records = await feed.records()
            await feed.check_is_sound()
            return records
        finally:
            await feed.close()

    offered = run_blocking(fetch())
    lineage = known.extended(offered, trust)
    for reason in lineage.unrecognised(offered)[:3]:
        log.warning("passed over a record: %s", reason)
    if lineage != known:
        with open_output(params, Contents.PARAMETERS, replace=True) as file:
            file.write(lineage.to_text())
    lineage.check_no_alarm()
    return lineage
