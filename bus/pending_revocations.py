"""Looks for a revocation that has been announced, and does not yet hold for a period.

The events topic is kept for ever, so it is read from its end, and only back to the start of the period before. That
finds what was revoked just now. An expiry that was set before then may be missed.
"""

import asyncio
import math
from collections.abc import Iterable
from pathlib import Path

from keytide.bus.base import BusRecord, Content, Log, scan
from keytide.bus.events import believed_event
from keytide.bus.opening import open_events
from keytide.reporting.errors import InputError, UnavailableError
from keytide.schemas.authority.commands import RevocationEvent
from keytide.schemas.rotation.lineage import Lineage, stranger_in
from keytide.schemas.topics import Topic, Topics
from keytide.storage.streams import StrPath

_WINDOWS = (16, 240, 3840, 16384)
"""How many records each further step back reads. On a quiet topic the first is enough."""


async def pending_revocation(
    bus: StrPath, lineage: Lineage, period: int, *, through: int | None = None, directory: Path | None = None
) -> int | None:
    """The latest period after `period` from which a key is revoked. None if there is none.

    Args:
        bus: Kafka, a relay's address, or the path of an embedded bus.
        lineage: With the links followed.
        period: A key that is revoked from this one or before does not count.
        through: The last period that counts. An expiry is an event too, and may lie years ahead.
        directory: Where to look for `keytide.toml`.

    Raises:
        UnavailableError: The events cannot be read, or do not tell.
    """
    events = open_events(bus, lineage.base, directory)
    try:
        records = await _since(events, Topics(lineage).events, lineage.base.schedule.start(period - 1))
    finally:
        await events.close()
    return await asyncio.to_thread(_latest, records, lineage, period, math.inf if through is None else through)


async def _since(events: Log, topic: Topic, time: float) -> list[BusRecord]:
    """The records from that time on, and a few before."""
    held, records = await events.bounds(topic, 0), list[BusRecord]()
    stop = held.stop
    for size in _WINDOWS:
        window = range(max(held.start, stop - size), stop)
        older = [each async for batch in scan(events, topic, 0, window) for each in batch]
        records, stop = [*(each for each in older if each.content is Content.VALUE), *records], window.start
        if stop == held.start or (records and records[0].time < time):
            return records
    raise UnavailableError("there are too many recent revocations to tell when the last one takes effect")


def _latest(records: Iterable[BusRecord], lineage: Lineage, period: int, through: float) -> int | None:
    """If a leaf has several events, the earliest period holds. Only the signatures that decide are checked."""
    by_leaf: dict[tuple[int, int], list[tuple[int, bytes]]] = {}
    for record in records:
        if (event := _unchecked(record.value)) is None or event.effective_period > through:
            continue
        if event.effective_period > period and stranger_in(lineage, RevocationEvent, record.value):
            raise UnavailableError("the bus has a revocation from a generation whose link has not come")
        by_leaf.setdefault((event.generation, event.leaf), []).append((event.effective_period, record.value))
    latest = period
    for claimed in by_leaf.values():
        if max(claimed)[0] > latest:
            genuine = (start for start, value in sorted(claimed) if believed_event(lineage, value))
            latest = max(latest, next(genuine, latest))
    return latest if latest > period else None


def _unchecked(value: bytes) -> RevocationEvent | None:
    try:
        return RevocationEvent.decode(value)
    except InputError:
        return None
