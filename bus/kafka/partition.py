"""The requests on one partition, over a link to its leader."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from typing import Any

from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from keytide.bus.base import BusRecord
from keytide.bus.kafka.batches import read_batches
from keytide.bus.kafka.cluster import TIMEOUT, Link, raise_for
from keytide.reporting.errors import UnavailableError
from keytide.schemas import limits

EARLIEST, LATEST = -2, -1
_UNCOMMITTED, _COMMITTED = 0, 1
_ALL_REPLICAS = -1
_SMALL_APPEND = limits.CHUNK_SIZE
_QUOTA_PATIENCE = 120


async def find_offset(link: Link, topic: str, partition: int, edge: int, *, committed: bool = True) -> int:
    isolation = _COMMITTED if committed else _UNCOMMITTED
    response = await link.send(OffsetRequest(-1, isolation, [(topic, [(partition, edge)])]))
    _, code, _, offset, *_ = response.topics[0][1][0]
    raise_for(code)
    return int(offset)


async def fetch(link: Link, topic: str, partition: int, offset: int, wait: float, size: int) -> list[BusRecord]:
    """No records means the end of the topic, and nothing else."""
    wanted, started = [(topic, [(partition, offset, size)])], time.monotonic()
    while True:
        response = await link.send(FetchRequest(int(wait * 1000), 1, size, _COMMITTED, wanted))
        raise_for(getattr(response, "error_code", 0))
        if response.topics:  # A fetch that is over the quota comes back with none.
            row = response.topics[0][1][0]
            raise_for(row[1])
            end, aborted = row[3], next((value for value in row if isinstance(value, list)), [])
            records = read_batches(topic, row[-1] or b"", offset, aborted)
            if records or offset >= end:
                return records
        if time.monotonic() - started > _QUOTA_PATIENCE:
            raise UnavailableError(
                f"Kafka's quota lets nothing of {topic} through; ask for a higher consumer_byte_rate",
                public="Kafka's quota lets nothing through",
            )
        await asyncio.sleep(0.05)


def make_batches(values: Sequence[tuple[bytes, float]], size: int) -> Iterator[bytes]:
    """Of values with their times. Uncompressed, as none of ours would shrink.

    A reader checks its place by fetching its last record again, and gets that record's whole batch. So the last record
    of a large append goes alone.
    """
    if len(values) > 1 and sum(len(value) for value, _ in values) > _SMALL_APPEND:
        yield from _filled_batches(values[:-1], size)
        values = values[-1:]
    yield from _filled_batches(values, size)


def _filled_batches(values: Sequence[tuple[bytes, float]], size: int) -> Iterator[bytes]:
    def new_builder() -> Any:
        return DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, size)

    builder, count = new_builder(), 0
    for value, seconds in values:
        # A builder that is full refuses a record. Its first one it takes whatever the size.
        while builder.append(count, int(seconds * 1000), None, value, []) is None:
            yield bytes(builder.build())
            builder, count = new_builder(), 0
        count += 1
    yield bytes(builder.build())


async def produce(link: Link, topic: str, partition: int, batch: bytes) -> None:
    response = await link.send(ProduceRequest(None, _ALL_REPLICAS, TIMEOUT * 800, [(topic, [(partition, batch)])]))
    raise_for(response.topics[0][1][0][1])
