"""Revocations as they happen, for gateways that should not wait for the period's end."""

import logging
import math
from collections.abc import AsyncGenerator
from contextlib import suppress
from pathlib import Path

from keytide.bus.base import Bus, BusRecord, OutOfRangeError
from keytide.bus.cursor import Cursor, read_on
from keytide.bus.opening import open_bus
from keytide.bus.rotation.feed import BusFeed
from keytide.bus.rotation.link_reader import LinkReader
from keytide.runtime.retry import Retry
from keytide.schemas.authority.commands import RevocationEvent
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage, genuine_in, stranger_in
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
    """Follows the revocations, the oldest first. A repeat, or one that would put a revocation off, is dropped.

    Args:
        params: The authority's `params.pub`.
        bus: Kafka, or the path of an embedded bus.
        history: Include those from before the call.
        follow: Wait for more at the end.
        directory: Where to look for `keytide.toml`.

    Yields:
        Signed events, each with its `leaf`, `generation` and `effective_period`.

    Raises:
        InputError: The file or the address is not acceptable.
        UnavailableError: Without `follow`, the bus or the links cannot be read.
    """
    lineage = Lineage(params) if isinstance(params, Parameters) else Lineage.load(params)
    topics, source, retry = Topics(lineage), open_bus(bus, directory), Retry(log, enabled=follow)
    cursor, placed, links = Cursor(), history, LinkReader(BusFeed(source, topics), log)
    known: dict[tuple[bytes, int], int] = {}
    try:
        while True:
            records: list[BusRecord] = []
            async with retry():
                if not placed:
                    cursor, placed = await _at_the_end(source, topics.events), True
                found = (await read_on(source, topics.events, cursor, 10 * follow)).records
                if found:  # A generation's link is on the bus before its first event.
                    lineage = await links.follow(lineage)
                    if any(stranger_in(lineage, RevocationEvent, record.value) for record in found):
                        links.met_a_stranger()
                        lineage.check_no_alarm()
                records = found
            for record in records:
                cursor = cursor.after(record)
                event = believed_event(lineage, record.value)
                if event is None:
                    continue
                # A theft can undo a generation that had no link yet, and its number is then used again.
                tree = lineage.numbered(event.generation)
                place = (tree.parameters.fingerprint if tree else b"", event.leaf)
                if event.effective_period < known.get(place, math.inf):
                    known[place] = event.effective_period
                    yield event
            if not records and not follow:
                return
    finally:
        await source.close()


def believed_event(lineage: Lineage, value: bytes) -> RevocationEvent | None:
    """A stolen key speaks for no later generation, and for no period after the theft."""
    event = genuine_in(lineage, RevocationEvent, value)
    signer = lineage.with_fingerprint(event.fingerprint) if event else None
    if event is None or signer is None or not signer.is_believed_for(event.effective_period):
        return None
    return None if signer.stolen and event.generation != signer.number else event


async def _at_the_end(source: Bus, topic: Topic) -> Cursor:
    with suppress(OutOfRangeError):
        for record in await source.read(topic, 0, (await source.bounds(topic, 0)).stop - 1):
            return Cursor().after(record)
    return Cursor()
