"""Finds one handover among a fleet's, without reading the others.

When all are written, pages that map old leaves to offsets are put behind them, and a directory of those pages on the
links topic. Neither is signed: a handover is, so a lie only withholds. Farewells are found in the same way, by a
directory of their own.
"""

import struct
from bisect import bisect_right
from collections.abc import Iterable
from contextlib import suppress

from keytide.bus.base import Log, OutOfRangeError, Unknown, scan
from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.records import Digest, Record
from keytide.schemas.handover import Farewell, Handover, Kind
from keytide.schemas.parameters import Parameters
from keytide.schemas.topics import Topics

_ENTRY = struct.Struct(">IQ")
_PAGE_ENTRIES = 2048

NOT_FINISHED = Unknown("the rotation is not finished")


@frozen(repr=False)
class _Table(Record):
    MAX_SIZE = limits.BUS_RECORD_SIZE

    fingerprint: Digest
    entries: bytes
    """A leaf and an offset each, by leaf."""

    def validate(self) -> None:
        if len(self.entries) % _ENTRY.size:
            raise InputError(f"the {self.KIND} record is damaged")

    def at_or_before(self, leaf: int) -> tuple[int, int] | None:
        entries = list(_ENTRY.iter_unpack(self.entries))
        position = bisect_right(entries, leaf, key=lambda entry: entry[0])
        return entries[position - 1] if position else None


@frozen(repr=False)
class Page(_Table):
    KIND = "handover-page"


@frozen(repr=False)
class Directory(_Table):
    """Each page's first leaf and offset. It also says that the generation's handovers are complete."""

    KIND = "handover-directory"


@frozen(repr=False)
class FarewellDirectory(Directory):
    KIND = "farewell-directory"


DIRECTORIES: dict[Kind, type[Directory]] = {Handover: Directory, Farewell: FarewellDirectory}


def _packed(entries: Iterable[tuple[int, int]]) -> bytes:
    return b"".join(_ENTRY.pack(*entry) for entry in entries)


async def locate_all(
    bus: Log, topics: Topics, new: Parameters, offsets: range, kind: Kind = Handover
) -> dict[int, int]:
    """The offset of each old leaf's record."""
    found: dict[int, int] = {}
    async for records in scan(bus, topics.handovers, 0, offsets):
        for record in records:
            if genuine := kind.genuine(record.value, new):
                found[genuine.old_leaf] = record.offset
    return found


async def write_directory(
    bus: Log, topics: Topics, new: Parameters, places: dict[int, int], kind: Kind = Handover
) -> None:
    entries, start = sorted(places.items()), (await bus.bounds(topics.handovers, 0)).stop
    first_leaves = {}
    for index in range(0, len(entries), _PAGE_ENTRIES):
        page = Page(new.fingerprint, _packed(entries[index : index + _PAGE_ENTRIES])).encode()
        first_leaves[page] = entries[index][0]
        await bus.append(topics.handovers, [(0, page)])  # One at a time, so that each can be fetched alone.
    pages: dict[int, int] = {}
    async for records in scan(bus, topics.handovers, 0, range(start, (await bus.bounds(topics.handovers, 0)).stop)):
        pages |= {first_leaves[record.value]: record.offset for record in records if record.value in first_leaves}
    directory = DIRECTORIES[kind](new.fingerprint, _packed(sorted(pages.items())))
    await bus.append(topics.links, [(0, directory.encode())])


class _Misled(Exception):
    pass


async def _record_at(bus: Log, topics: Topics, offset: int) -> bytes:
    with suppress(OutOfRangeError):
        for record in await bus.read(topics.handovers, 0, min(offset, 2**62), size=1):
            return record.value
    raise _Misled


async def _look_up(
    bus: Log, topics: Topics, new: Parameters, directory: Directory, leaf: int, kind: Kind
) -> bytes | None:
    place = directory.at_or_before(leaf)
    if place is None:
        return None
    try:
        page = Page.decode(await _record_at(bus, topics, place[1]))
    except InputError:
        raise _Misled from None
    place = page.at_or_before(leaf)
    if page.fingerprint == new.fingerprint and (place is None or place[0] != leaf):
        return None
    value = await _record_at(bus, topics, place[1]) if place else b""
    genuine = kind.genuine(value, new)
    if genuine is None or genuine.old_leaf != leaf:
        raise _Misled
    return value


async def is_intact(bus: Log, topics: Topics, new: Parameters, directory: Directory, kind: Kind) -> bool:
    """Whether the topic still has what the directory points to. A topic loses its oldest records first, or all."""
    first_leaves = [leaf for leaf, _ in _ENTRY.iter_unpack(directory.entries)]
    try:
        for leaf in first_leaves[:1] + first_leaves[1:][-1:]:
            if await _look_up(bus, topics, new, directory, leaf, kind) is None:
                return False
    except _Misled:
        return False
    return True


async def find(
    bus: Log, topics: Topics, new: Parameters, directories: list[Directory], leaf: int, kind: Kind = Handover
) -> bytes | Unknown | None:
    """By any of the directories. If one leads astray, as after the topic was copied, all of the topic is read."""
    if not directories:
        return NOT_FINISHED
    misleading = 0
    for directory in directories:
        try:
            if found := await _look_up(bus, topics, new, directory, leaf, kind):
                return found
        except _Misled:
            misleading += 1
    if misleading:
        async for records in scan(bus, topics.handovers, 0, await bus.bounds(topics.handovers, 0)):
            for record in records:
                genuine = kind.genuine(record.value, new)
                if genuine and genuine.old_leaf == leaf:
                    return record.value
    if misleading == len(directories):
        return Unknown(f"the bus has lost records of {topics.handovers.name}; `keytide publish` writes them again")
    return None
