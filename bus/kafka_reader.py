"""Reads Kafka by offset, with one request at a time on one connection.

aiokafka's consumer is made for reading forwards: it fetches ahead, so a seek waits behind its long
poll, and it retries connection faults in silence. Followers read backwards too, and must name a
broker that is down. So this speaks the three requests that it needs over aiokafka's connection.
"""

import asyncio
from collections.abc import Mapping
from typing import Any

from aiokafka import errors
from aiokafka.conn import create_conn
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.offset import OffsetRequest

from keytide.bus.base import BusRecord
from keytide.bus.tolerant_batches import TolerantRecords
from keytide.schemas import limits

TIMEOUT = 10
MAX_WAIT = 30
_EARLIEST, _LATEST = -2, -1


def raise_for(code: int) -> None:
    if code:
        raise errors.for_code(code)()


async def connect_any(brokers: list[tuple[str, int]], options: Mapping[str, Any]) -> Any:
    """The brokers share the time-out, so a dead one in front does not hide the others.

    The one that answers is moved to the front of the list.
    """
    for i, (host, port) in enumerate(list(brokers), 1):
        try:
            async with asyncio.timeout(TIMEOUT / len(brokers)):
                connection = await create_conn(host, port, request_timeout_ms=(MAX_WAIT + TIMEOUT) * 1000, **options)
            brokers.sort(key=(host, port).__ne__)
            return connection
        except (OSError, errors.KafkaError):
            if i == len(brokers):
                raise
    raise errors.NoBrokersAvailable


async def describe(connection: Any, topics: list[str]) -> Any:
    # A topic that the broker made by itself would have the wrong partitions.
    return await connection.send(MetadataRequest(topics, allow_auto_topic_creation=False))


class PartitionReader:
    def __init__(self, connection: Any, topic: str, partition: int) -> None:
        self.connection = connection
        self._topic = topic
        self._partition = partition

    @classmethod
    async def connect(
        cls, brokers: list[tuple[str, int]], options: Mapping[str, Any], topic: str, partition: int
    ) -> "PartitionReader":
        connection = await connect_any(brokers, options)
        try:
            metadata = await describe(connection, [topic])
            code, *_, partitions = metadata.topics[0]
            raise_for(code)
            leader = next((row[2] for row in partitions if row[1] == partition), None)
            address = next(((row[1], row[2]) for row in metadata.brokers if row[0] == leader), None)
            if address is None:
                raise errors.LeaderNotAvailableError
            if address == (connection.host, connection.port):
                return cls(connection, topic, partition)
        except BaseException:
            connection.close()
            raise
        connection.close()
        return cls(await connect_any([address], options), topic, partition)

    async def bounds(self) -> range:
        edges = []
        for edge in (_EARLIEST, _LATEST):
            response = await self.connection.send(OffsetRequest(-1, 0, [(self._topic, [(self._partition, edge)])]))
            _, code, _, offset, *_ = response.topics[0][1][0]
            raise_for(code)
            edges.append(offset)
        return range(*edges)

    async def read(self, offset: int, wait: float) -> list[BusRecord]:
        wanted = [(self._topic, [(self._partition, offset, limits.MIB)])]
        response = await self.connection.send(FetchRequest(int(wait * 1000), 1, limits.MIB, 0, wanted))
        _, code, *_, data = response.topics[0][1][0]
        raise_for(code)
        return [record for record in _unpack(data or b"") if record.offset >= offset]


def _unpack(data: bytes) -> list[BusRecord]:
    """A batch that holds nothing for us becomes one empty record at its end, so that readers move past it."""
    records, start = [], 0
    while start + 61 <= len(data):
        end = start + 12 + int.from_bytes(data[start + 8 : start + 12])
        if end > len(data):
            break  # A response may end in part of a batch.
        last = int.from_bytes(data[start : start + 8]) + int.from_bytes(data[start + 23 : start + 27])
        found = []
        try:
            batch = TolerantRecords(data[start:end]).next_batch()
            # Our topics are stored uncompressed. A compressed batch could unpack to any size.
            if not batch.is_control_batch and not batch.compression_type:
                found = [
                    BusRecord(item.offset, max(item.timestamp or 0, 0) / 1000, item.value or b"") for item in batch
                ]
        except errors.CorruptRecordException:
            pass
        records += found or [BusRecord(last, 0, b"")]
        start = end
    return records
