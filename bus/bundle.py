"""Updates as a file, for a site with no network. It is framed chunks, so it needs no more trust than a bus."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from keytide.bus.blocking import BlockingBus
from keytide.bus.opening import open_bus
from keytide.reporting.errors import InputError, about
from keytide.schemas.chunk import Chunk
from keytide.schemas.frames import END, frame, read_framed_file
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import runs, without
from keytide.schemas.records import Digest, Record
from keytide.schemas.topics import Topics
from keytide.storage.outputs import Contents, open_output
from keytide.storage.streams import StrPath, open_input


@dataclass(frozen=True)
class BundleHeader(Record):
    KIND = "bundle"
    fingerprint: Digest


@dataclass(frozen=True)
class Export:
    periods: list[int]
    missing: list[range]
    """Earlier than the newest, asked for, and not on the bus for every leaf."""


def export_updates(
    parameters: Parameters, bus: StrPath, output: StrPath, since: int | None = None, directory: Path | None = None
) -> Export:
    """Writes every update on the bus from period `since` on."""
    topic = Topics(parameters).updates
    leaves_covered: Counter[int] = Counter()
    with (
        closing(BlockingBus(open_bus(bus, directory))) as source,
        open_output(output, Contents.PUBLIC, replace=True) as file,
    ):
        file.write(frame(BundleHeader(parameters.fingerprint).encode()))
        for partition in range(topic.partitions):
            seen = set()
            for record in source.scan(topic, partition, source.bounds(topic, partition)):
                chunk = Chunk.genuine(record.value, parameters)
                if chunk is None or parameters.layout.partition_of(chunk.first_leaf) != partition:
                    continue
                if chunk.period >= (since or 0) and (chunk.period, chunk.first_leaf) not in seen:
                    seen.add((chunk.period, chunk.first_leaf))
                    leaves_covered[chunk.period] += chunk.end_leaf - chunk.first_leaf
                    file.write(frame(record.value))
        if not leaves_covered:
            asked = "" if since is None else f" from {parameters.schedule.describe(since)} on; is the clock right?"
            raise InputError(f"the bus holds no update to export{asked}")
        file.write(END)
    periods = sorted(leaves_covered)
    whole = runs(period for period in periods if leaves_covered[period] >= parameters.capacity)
    first = periods[0] if since is None else max(since, parameters.first_period)
    return Export(periods, without(range(first, periods[-1] + 1), whole))


def read_bundle(path: StrPath, parameters: Parameters) -> Iterator[Chunk]:
    with about(path), open_input(path) as file:
        frames = read_framed_file(file, BundleHeader.KIND, "export")
        if BundleHeader.decode(next(frames, b"")).fingerprint != parameters.fingerprint:
            raise InputError("it holds the updates of another authority")
        for data in frames:
            yield Chunk.verify(data, parameters)


def import_updates(parameters: Parameters, chunks: Iterable[Chunk], bus: StrPath) -> list[int]:
    """Puts chunks on a bus of the site's own, which is created if need be, and returns the periods."""
    topic, chunks = Topics(parameters).updates, iter(chunks)
    periods: set[int] = set()
    with closing(BlockingBus(open_bus(bus))) as target:
        while batch := list(islice(chunks, 64)):
            if not periods:
                target.run(target.bus.prepare([topic]))
            periods.update(chunk.period for chunk in batch)
            # Dated by a clock that is behind, they would age out as soon as it is set.
            begun = parameters.schedule.start(max(periods))
            records = [(parameters.layout.partition_of(chunk.first_leaf), chunk.encode()) for chunk in batch]
            target.append(topic, records, max(time.time(), begun))
        if periods:
            target.run(target.bus.expire([topic], earliest=parameters.schedule.start(max(periods)), latest=math.inf))
    return sorted(periods)
