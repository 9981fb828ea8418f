"""Revocations as they happen, for gateways that should not wait for the period's end."""

import logging
import math
from collections.abc import AsyncGenerator
from contextlib import suppress
from pathlib import Path

from keytide.bus.base import Bus, BusRecord, OutOfRangeError
from keytide.bus.cursor import Cursor, read_on
from keytide.bus.opening import open_bus
from keytide.bus.rotation_feed import BusFeed
from keytide.runtime.retry import Retry
from keytide.schemas.commands import RevocationEvent
from keytide.schemas.lineage import Lineage, genuine_in
from keytide.schemas.parameters import Parameters
from keytide.schemas.topics import Topic, Topics
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.watch")


async def watch(
    params: StrPath | Parameters,
    bus: StrPath,
    *,
    history: bool = True,
    follow: bool = True,
    directory: Path | None = None,
) -> AsyncGenerator[RevocationEvent, None]:
    """Signed events, oldest first. A repeat, or one that would put a revocation off, is dropped.

    `history=False` skips what happened before the call, and `follow=False` stops at the end.
    """
    lineage = Lineage(params) if isinstance(params, Parameters) else Lineage.load(params)
    topics, source, retry = Topics(lineage), open_bus(bus, directory), Retry(log, enabled=follow)
    cursor, placed, feed = Cursor(), history, BusFeed(source, topics)
    known: dict[tuple[int, int], int] = {}
    try:
        while True:
            records: list[BusRecord] = []
            async with retry():
                if not placed:
                    cursor, placed = await _at_the_end(source, topics.events), True
                found = (await read_on(source, topics.events, cursor, 10 * follow)).records
                if found:  # A generation's link is on the bus before its first event.
                    lineage = lineage.extended(await feed.records())
                records = found
            for record in records:
                cursor = cursor.after(record)
                event = genuine_in(lineage, RevocationEvent, record.value)
                signer = lineage.with_fingerprint(event.fingerprint) if event else None
                if event and signer and signer.stolen and event.generation != signer.number:
                    continue  # Only the thief would speak for a later generation with that key.
                if event and event.effective_period < known.get((event.generation, event.leaf), math.inf):
                    known[event.generation, event.leaf] = event.effective_period
                    yield event
            if not records and not follow:
                return
    finally:
        await source.close()


async def _at_the_end(source: Bus, topic: Topic) -> Cursor:
    with suppress(OutOfRangeError):
        for record in await source.read(topic, 0, (await source.bounds(topic, 0)).stop - 1):
            return Cursor().after(record)
    return Cursor()
