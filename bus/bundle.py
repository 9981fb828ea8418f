"""Updates as a file, for a site with no network. It is framed chunks, so it needs no more trust than a bus."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from keytide.bus.address import open_bus
from keytide.bus.blocking import BlockingBus
from keytide.schemas.chunk import Chunk
from keytide.schemas.errors import InputError, about
from keytide.schemas.frames import END, frame, read_framed_file
from keytide.schemas.outputs import Contents, open_output
from keytide.schemas.parameters import Parameters
from keytide.schemas.records import Digest, Record
from keytide.schemas.streams import StrPath, open_input
from keytide.schemas.topics import Topics


@dataclass(frozen=True)
class BundleHeader(Record):
    KIND = "bundle"
    fingerprint: Digest


def export_updates(
    parameters: Parameters, bus: StrPath, output: StrPath, since: int = 0, directory: Path | None = None
) -> list[int]:
    """Writes every update on the bus from period `since` on, and returns the periods."""
    topic = Topics(parameters).updates
    periods: set[int] = set()
    with (
        closing(BlockingBus(open_bus(bus, directory))) as source,
        open_output(output, Contents.PUBLIC, replace=True) as file,
    ):
        file.write(frame(BundleHeader(parameters.fingerprint).encode()))
        for partition in range(topic.partitions):
            seen = set()
            for record in source.scan(topic, partition, source.bounds(topic, partition)):
                chunk = Chunk.genuine(record.value, parameters)
                if chunk and chunk.period >= since and (chunk.period, chunk.first_leaf) not in seen:
                    seen.add((chunk.period, chunk.first_leaf))
                    periods.add(chunk.period)
                    file.write(frame(record.value))
        if not periods:
            raise InputError("the bus holds no update to export for that time")
        file.write(END)
    return sorted(periods)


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
            target.append(topic, [(parameters.layout.partition_of(c.first_leaf), c.encode()) for c in batch])
            periods.update(chunk.period for chunk in batch)
    return sorted(periods)
