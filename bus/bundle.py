"""Updates as a file, for a site with no network. It is framed records, so it needs no more trust than a bus.

The first generation's chunks come first, and are all that the first release reads. After a rotation a second part
follows: the links, the handovers by generation, and the later generations' chunks. A third has the farewells. The
second release stops before that one. A fourth has the secrets, and the parts before it may then be empty.
"""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from hashlib import sha256
from io import BufferedReader
from itertools import chain, groupby, islice, pairwise
from pathlib import Path
from typing import BinaryIO, Protocol, cast

from keytide.bus.base import Unknown
from keytide.bus.blocking import BlockingBus
from keytide.bus.opening import open_bus
from keytide.bus.rotation.feed import BusFeed
from keytide.bus.rotation.handovers import locate_all, write_directory
from keytide.bus.rotation.link_reader import LinkReader
from keytide.reporting.errors import InputError, about
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.chunk import Chunk
from keytide.schemas.codec.frames import END, frame, read_framed_file, read_frames
from keytide.schemas.codec.records import Digest, Record, kind_of
from keytide.schemas.handover import Farewell, Handover, Kind
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import Schedule, runs, without
from keytide.schemas.rotation.lineage import Generation, Lineage, genuine_in, stranger_in, verify_in
from keytide.schemas.rotation.links import Link, Retirement
from keytide.schemas.secrets.record import SecretRecord
from keytide.schemas.topics import Topics
from keytide.storage.outputs import Contents, open_output
from keytide.storage.streams import StrPath, open_input

log = logging.getLogger("keytide.bundle")

Item = Chunk | Handover | Farewell | Lineage | SecretRecord


class Secrets(Protocol):
    """Those to export. Finding them takes curve work, which is not done here."""

    def periods(self) -> set[int]:
        """Whose updates a new device needs to open them."""
        ...

    def records(self) -> Iterator[bytes]:
        """As they are now, so that none is older than the updates."""
        ...


@frozen
class BundleHeader(Record):
    KIND = "bundle"
    fingerprint: Digest


@frozen
class Export:
    periods: list[int]
    missing: list[range]
    """Earlier than the newest, asked for, and not on the bus for every leaf."""


def nothing_to_export(schedule: Schedule, since: int | None) -> InputError:
    asked = "" if since is None else f" from {schedule.describe(since)} on; is the clock right?"
    return InputError(f"the bus holds no update to export{asked}")


def _as_lineage(known: Parameters | Lineage) -> Lineage:
    return known if isinstance(known, Lineage) else Lineage(known)


class _Exporter:
    def __init__(self, source: BlockingBus, known: Lineage, since: int | None) -> None:
        self._source, self._since, self._topics = source, since, Topics(known)
        self._feed = BusFeed(source.bus, self._topics)
        self._links = LinkReader(self._feed, log)
        self.lineage = source.run(self._links.follow(known))
        self.lineage.check_no_alarm()  # The bundle would lack all that lies beyond the fork.
        self._leaves_covered: Counter[tuple[int, int]] = Counter()
        """By generation and period."""
        self.also_wanted: set[int] = set()

    def chunks(self, generations: Sequence[Generation]) -> Iterator[bytes]:
        topic, wanted = self._topics.updates, {each.parameters.fingerprint: each for each in generations}
        for partition in range(topic.partitions):
            seen = set()
            for record in self._source.scan(topic, partition, self._source.bounds(topic, partition)):
                chunk = genuine_in(self.lineage, Chunk, record.value)
                if chunk is None and stranger_in(self.lineage, Chunk, record.value):
                    self._links.met_a_stranger()
                generation = wanted.get(chunk.fingerprint) if chunk else None
                if not chunk or not generation or not generation.is_believed_for(chunk.period):
                    continue
                if generation.parameters.layout.partition_of(chunk.first_leaf) != partition:
                    continue
                place = (generation.number, chunk.period)
                is_wanted = chunk.period >= (self._since or 0) or chunk.period in self.also_wanted
                if is_wanted and (place, chunk.first_leaf) not in seen:
                    seen.add((place, chunk.first_leaf))
                    self._leaves_covered[place] += chunk.end_leaf - chunk.first_leaf
                    yield record.value

    def for_leaves(self, kind: Kind) -> Iterator[bytes]:
        topic = self._topics.handovers
        for old, new in pairwise(self.lineage.generations):
            if kind is Handover and old.erased:
                continue
            if kind is Handover and not self._source.run(self._feed.has_all(kind, new.parameters)):
                log.warning("the bus does not have all the handovers to generation %d; export again later", new.number)
            for record in self._source.scan(topic, 0, self._source.bounds(topic)):
                if kind.genuine(record.value, new.parameters):
                    yield record.value

    def _is_whole(self, period: int) -> bool:
        open_ones = [each for each in self.lineage.generations if each.has_updates_for(period) and not each.erased]
        return all(self._leaves_covered[each.number, period] >= each.parameters.capacity for each in open_ones)

    def outcome(self) -> Export:
        base, periods = self.lineage.base, sorted({period for _, period in self._leaves_covered})
        if not periods:
            raise nothing_to_export(base.schedule, self._since)
        first = periods[0] if self._since is None else max(self._since, base.first_period)
        return Export(periods, without(range(first, periods[-1] + 1), runs(filter(self._is_whole, periods))))


def _write_later_parts(file: BinaryIO, parts: Iterable[Iterator[bytes]]) -> None:
    """An empty part is written only if a later one is not."""
    skipped = 0
    for part in parts:
        if (first := next(part, None)) is None:
            skipped += 1
            continue
        file.writelines(chain([END] * skipped, map(frame, chain([first], part)), [END]))
        skipped = 0


def export_updates(
    known: Parameters | Lineage,
    bus: StrPath,
    output: StrPath,
    since: int | None = None,
    directory: Path | None = None,
    secrets: Callable[[BlockingBus, Lineage], Secrets] | None = None,
) -> Export:
    """Writes every update on the bus from period `since` on."""
    with (
        closing(BlockingBus(open_bus(bus, directory))) as source,
        open_output(output, Contents.PUBLIC, replace=True) as file,
    ):
        exporter = _Exporter(source, _as_lineage(known), since)
        lineage = exporter.lineage
        found = secrets(source, lineage) if secrets else None
        exporter.also_wanted = found.periods() if found else set()
        first, *later = lineage.generations
        file.write(frame(BundleHeader(first.parameters.fingerprint).encode()))
        file.writelines(map(frame, exporter.chunks([first])))
        file.write(END)
        rotations = chain(lineage.records, exporter.for_leaves(Handover), exporter.chunks(later) if later else ())
        _write_later_parts(file, (rotations, exporter.for_leaves(Farewell), found.records() if found else iter(())))
        return exporter.outcome()


def _later_parts(file: BinaryIO) -> Iterator[bytes]:
    for _ in ("the second", "the third", "the fourth"):
        if cast(BufferedReader, file).peek(1):
            yield from read_frames(file.read, limits.BUS_RECORD_SIZE)


def _verified(lineage: Lineage, data: bytes) -> Item:
    if kind_of(data) == SecretRecord.KIND:
        return SecretRecord.decode(data)
    if kind_of(data) == Handover.KIND:
        return verify_in(lineage, Handover, data)[0]
    if kind_of(data) == Farewell.KIND:
        return verify_in(lineage, Farewell, data)[0]
    return verify_in(lineage, Chunk, data)[0]


def _after_a_rotation(frames: Iterator[bytes], lineage: Lineage) -> Iterator[Item]:
    for is_link, values in groupby(frames, lambda data: kind_of(data) in (Link.KIND, Retirement.KIND)):
        if is_link:
            records = list(islice(values, 4 * limits.GENERATIONS))
            lineage = lineage.extended(records)
            for reason in lineage.unrecognised(records) if not lineage.alarm else ():
                raise InputError(reason)
            yield lineage
            lineage.check_no_alarm()
            continue
        yield from (_verified(lineage, data) for data in values)


def read_bundle(path: StrPath, known: Parameters | Lineage) -> Iterator[Item]:
    """Each item but a secret is verified. A lineage is `known` with the bundle's links."""
    lineage = _as_lineage(known)
    with about(path), open_input(path) as file:
        frames = read_framed_file(file, BundleHeader.KIND, "export")
        if not lineage.with_fingerprint(BundleHeader.decode(next(frames, b"")).fingerprint):
            raise InputError("it holds the updates of another authority")
        for data in frames:
            yield verify_in(lineage, Chunk, data)[0]
        yield from _after_a_rotation(_later_parts(file), lineage)


class _Importer:
    def __init__(self, target: BlockingBus, lineage: Lineage) -> None:
        self._target, self._lineage, self._topics = target, lineage, Topics(lineage)
        self._feed = BusFeed(target.bus, self._topics)
        self.periods: set[int] = set()

    def _parameters(self, fingerprint: bytes) -> Parameters:
        return next(each.parameters for each in self._lineage.generations if each.parameters.fingerprint == fingerprint)

    def take_chunks(self, chunks: Iterator[Chunk]) -> None:
        topic, bus = self._topics.updates, self._target.bus
        self._target.run(bus.prepare([topic]))
        begun = 0
        while batch := list(islice(chunks, 64)):
            self.periods.update(chunk.period for chunk in batch)
            begun = self._lineage.base.schedule.start(max(self.periods))
            records = [(self._parameters(c.fingerprint).layout.partition_of(c.first_leaf), c.encode()) for c in batch]
            # Dated by a clock that is behind, they would age out as soon as it is set.
            self._target.append(topic, records, max(time.time(), begun))
        self._target.run(bus.expire([topic], earliest=begun, latest=math.inf))

    def take_links(self, lineage: Lineage) -> None:
        self._lineage = lineage
        self._target.run(self._target.bus.prepare([self._topics.links, self._topics.handovers]))
        answer = self._target.run(self._feed.records())
        there = [] if isinstance(answer, Unknown) else answer
        self._target.append(self._topics.links, [(0, record) for record in lineage.records if record not in there])

    def take_secrets(self, records: Iterator[SecretRecord]) -> None:
        """Unchecked, as a bus takes them from anyone."""
        topic = self._topics.secrets
        self._target.run(self._target.bus.prepare([topic]))
        begun = self._lineage.base.schedule.start(max(self.periods, default=0))
        self._target.run(self._target.bus.expire([topic], earliest=begun, latest=math.inf))
        there = {sha256(each.value).digest() for each in self._target.scan(topic, 0, self._target.bounds(topic))}
        lacking = (data for record in records if sha256(data := record.encode()).digest() not in there)
        while batch := list(islice(lacking, 64)):
            self._target.append(topic, [(0, data) for data in batch], max(time.time(), begun))

    def take_for_leaves(self, kind: Kind, handovers: Iterator[Handover | Farewell]) -> None:
        topic, bus = self._topics.handovers, self._target.bus
        for fingerprint, of_one_generation in groupby(handovers, lambda handover: handover.fingerprint):
            new = self._parameters(fingerprint)
            places = self._target.run(locate_all(bus, self._topics, new, self._target.bounds(topic), kind))
            lacking, start = (
                (each for each in of_one_generation if each.old_leaf not in places),
                self._target.bounds(topic).stop,
            )
            while batch := list(islice(lacking, 64)):
                self._target.append(topic, [(0, handover.encode()) for handover in batch])
            added = self._target.run(
                locate_all(bus, self._topics, new, range(start, self._target.bounds(topic).stop), kind)
            )
            if added or not self._feed.directories(new, kind):
                self._target.run(write_directory(bus, self._topics, new, places | added, kind))


def import_updates(known: Parameters | Lineage, items: Iterable[Item], bus: StrPath) -> list[int]:
    """Puts a bundle on a bus of the site's own, which is created if need be, and returns the periods."""
    with closing(BlockingBus(open_bus(bus))) as target:
        importer = _Importer(target, _as_lineage(known))
        for kind, group in groupby(items, type):
            if kind is Chunk:
                importer.take_chunks(item for item in group if isinstance(item, Chunk))
            elif kind is Handover:
                importer.take_for_leaves(Handover, (item for item in group if isinstance(item, Handover)))
            elif kind is Farewell:
                importer.take_for_leaves(Farewell, (item for item in group if isinstance(item, Farewell)))
            elif kind is SecretRecord:
                importer.take_secrets(item for item in group if isinstance(item, SecretRecord))
            else:
                for lineage in (item for item in group if isinstance(item, Lineage)):
                    importer.take_links(lineage)
    return sorted(importer.periods)
