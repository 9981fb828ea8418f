"""A reader's place in a partition, which notices when the topic has been made anew."""

from dataclasses import replace
from typing import NamedTuple, Self

from keytide.bus.base import Anchors, BusRecord, Log, OutOfRangeError, read_anchor
from keytide.runtime.frozen import frozen
from keytide.schemas.codec.records import Record
from keytide.schemas.topics import Topic


@frozen
class Cursor(Record):
    KIND = "cursor"

    offset: int = 0
    """The next to read."""
    anchor: bytes = b""
    """A digest of the record before it. An offset alone would mean something in a new topic too."""
    gaps: tuple[tuple[int, int], ...] = ()
    """Earlier offsets that are still to be read, as (start, stop)."""

    def after(self, record: BusRecord) -> Self:
        return replace(self, offset=record.offset + 1, anchor=record.anchor())

    async def holds(self, bus: Log, topic: Topic, partition: int) -> bool:
        """False if the record before it is gone or is another one. Then read all that the topic holds."""
        if not self.anchor:
            return False
        if isinstance(bus, Anchors):
            return await bus.anchor_at(topic, partition, self.offset - 1) == self.anchor
        return await read_anchor(bus, topic, partition, self.offset - 1) == self.anchor


class Reading(NamedTuple):
    records: list[BusRecord]
    started_over: bool
    """The cursor's place is gone, so these are from the topic's beginning."""


async def read_on(bus: Log, topic: Topic, cursor: Cursor, wait: float = 0, partition: int = 0) -> Reading:
    try:
        records = await bus.read(topic, partition, cursor.offset, wait)
        # A new topic may have as many records as the old one had. A reader that waits finds out with the next.
        if not cursor.anchor or (wait and not records) or await cursor.holds(bus, topic, partition):
            return Reading(records, started_over=False)
    except OutOfRangeError:
        pass
    held = await bus.bounds(topic, partition)
    return Reading(await bus.read(topic, partition, held.start, wait), started_over=True)
