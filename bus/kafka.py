"""The Kafka bus. Readers use no consumer group: each keeps its own place."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from aiokafka import AIOKafkaProducer, errors
from aiokafka.protocol.admin import CreateTopicsRequest

from keytide.bus.address import brokers
from keytide.bus.base import BusRecord, DeniedError, MissingTopicError, OutOfRangeError, check_sizes
from keytide.bus.kafka_reader import MAX_WAIT, TIMEOUT, PartitionReader, connect_any, describe, raise_for
from keytide.network.hosts import host_and_port
from keytide.network.settings import Access, explain_connection
from keytide.reporting.errors import UnavailableError
from keytide.schemas.topics import Topic

T = TypeVar("T")

# Its faults come back as exceptions, which are reported once, with the broker's name.
logging.getLogger("aiokafka").setLevel(logging.CRITICAL)

_MOVING = (errors.NotLeaderForPartitionError, errors.LeaderNotAvailableError)


def client_options(access: Access) -> dict[str, Any]:
    protocols = ("SASL_PLAINTEXT", "SASL_SSL") if access.sasl_mechanism else ("PLAINTEXT", "SSL")
    return {
        "client_id": "keytide",
        "security_protocol": protocols[access.tls],
        "ssl_context": access.ssl_context() if access.tls else None,
        "sasl_mechanism": access.sasl_mechanism or "PLAIN",
        "sasl_plain_username": access.username,
        "sasl_plain_password": access.password,
    }


class _Connections:
    """Sockets belong to the event loop that made them. A forked child, or a second `asyncio.run`, needs its own."""

    def __init__(self) -> None:
        self.idle: dict[tuple[str, int], list[PartitionReader]] = defaultdict(list)
        self.producer: AIOKafkaProducer | None = None
        self.starting = asyncio.Lock()


class KafkaBus:
    def __init__(self, url: str, access: Access) -> None:
        self._url = url
        self._brokers = brokers(url)
        self._options = client_options(access)
        self._by_loop: dict[asyncio.AbstractEventLoop, _Connections] = defaultdict(_Connections)

    @property
    def _own(self) -> _Connections:
        for closed in [loop for loop in list(self._by_loop) if loop.is_closed()]:
            self._by_loop.pop(closed, None)
        return self._by_loop[asyncio.get_running_loop()]

    @asynccontextmanager
    async def _reported(self, topic: str, wait: float = 0) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(TIMEOUT + wait):
                yield
        except errors.OffsetOutOfRangeError:
            raise OutOfRangeError(f"{topic} does not hold that offset") from None
        except errors.UnknownTopicOrPartitionError:
            raise MissingTopicError(f"{self._url} has no topic {topic}; does the authority use this bus?") from None
        except errors.TopicAuthorizationFailedError:
            raise DeniedError(f"{self._url} denies access to {topic}; check this user's ACLs") from None
        except errors.InvalidTimestampError:
            raise UnavailableError(f"{self._url} refuses the record: this machine's clock is far off") from None
        except TimeoutError:
            raise UnavailableError(f"cannot reach {self._url}: no answer within {TIMEOUT} s") from None
        except errors.KafkaConnectionError:
            raise UnavailableError(
                f"cannot reach {self._url}: the connection was closed; the broker is down, or expects TLS or SASL"
            ) from None
        except (OSError, errors.KafkaError) as error:
            reason = "connection refused" if isinstance(error, ConnectionRefusedError) else explain_connection(error)
            raise UnavailableError(f"cannot reach {self._url}: {reason}") from None

    async def prepare(self, topics: Sequence[Topic]) -> None:
        names = [topic.name for topic in topics]
        async with self._reported(names[0].rpartition("-")[0] + "-*"):
            connection = await connect_any(self._brokers, self._options)
            try:
                while await self._create_missing(connection, topics):
                    await asyncio.sleep(0.1)
            finally:
                connection.close()

    async def _create_missing(self, connection: Any, topics: Sequence[Topic]) -> bool:
        """Whether anything is not ready yet."""
        metadata = await describe(connection, [topic.name for topic in topics])
        found = {row[1]: (row[0], row[-1]) for row in metadata.topics}
        replicas, ready = min(3, len(metadata.brokers)), True
        missing: list[tuple[Any, ...]] = []
        for topic in topics:
            code, partitions = found[topic.name]
            if code == errors.UnknownTopicOrPartitionError.errno:
                settings = {
                    "retention.ms": -1 if topic.retention is None else topic.retention * 1000,
                    "retention.bytes": -1,
                    "cleanup.policy": "delete",
                    "compression.type": "uncompressed",
                    "message.timestamp.type": "CreateTime",
                    "min.insync.replicas": max(1, replicas - 1),
                }
                missing.append((topic.name, topic.partitions, replicas, [], [(k, str(v)) for k, v in settings.items()]))
            elif code == errors.LeaderNotAvailableError.errno:
                ready = False
            elif code:
                raise_for(code)
            elif len(partitions) < topic.partitions:
                raise UnavailableError(
                    f"{topic.name} on {self._url} has {len(partitions)} partitions and needs {topic.partitions}; "
                    "add the others, or delete the topic"
                )
        if missing:
            response = await connection.send(CreateTopicsRequest(missing, TIMEOUT * 1000, False))
            for _, code, *_ in response.topic_errors:
                raise_for(0 if code == errors.TopicAlreadyExistsError.errno else code)
        return bool(missing) or not ready

    async def append(self, topic: Topic, records: Sequence[tuple[int, bytes]], time: float | None = None) -> None:
        check_sizes(records)
        if not records:
            return
        # The producer would wait for a missing topic, or have the broker create it wrongly.
        await self.bounds(topic, records[0][0])
        stamp = None if time is None else int(time * 1000)
        producer, sent = None, []
        try:
            async with self._reported(topic.name):
                producer = await self._started_producer()
                for partition, value in records:
                    sent.append(await producer.send(topic.name, value, partition=partition, timestamp_ms=stamp))
                await asyncio.gather(*sent)
        except BaseException:
            for future in sent:
                if not future.cancel() and not future.cancelled():
                    future.exception()
            if producer is self._own.producer:
                await self._stop_producer()
            raise

    async def _started_producer(self) -> AIOKafkaProducer:
        async with self._own.starting:
            if self._own.producer is None:
                # Without idempotence a retry can repeat a record, which every reader allows for. With it,
                # the producer would retry for ever and could not be stopped while the broker is down.
                producer = AIOKafkaProducer(
                    bootstrap_servers=host_and_port(self._brokers[0]),  # The one that has just answered.
                    acks="all",
                    max_batch_size=256 * 1024,
                    request_timeout_ms=TIMEOUT * 1000,
                    **self._options,
                )
                try:
                    await producer.start()
                except BaseException:
                    await producer.stop()
                    raise
                self._own.producer = producer
            return self._own.producer

    async def _stop_producer(self) -> None:
        producer, self._own.producer = self._own.producer, None
        if producer is not None:
            # Stopping flushes, which lasts until the time-out when the broker is down. It may finish behind us.
            stopping = asyncio.ensure_future(producer.stop())
            stopping.add_done_callback(lambda task: task.cancelled() or task.exception())
            await asyncio.wait([stopping], timeout=1)

    async def _ask(
        self, topic: Topic, partition: int, wait: float, ask: Callable[[PartitionReader], Awaitable[T]]
    ) -> T:
        """Each concurrent request has its own connection, or it would wait behind another's long poll."""
        idle = self._own.idle[topic.name, partition]
        async with self._reported(topic.name, wait):
            while True:
                reader, reused = (idle.pop(), True) if idle else (None, False)
                try:
                    reader = reader or await PartitionReader.connect(
                        self._brokers, self._options, topic.name, partition
                    )
                    answer = await ask(reader)
                except BaseException as error:
                    if reader:
                        reader.connection.close()
                    if isinstance(error, _MOVING):
                        await asyncio.sleep(0.1)
                    elif not (reused and isinstance(error, errors.KafkaConnectionError)):
                        raise
                else:
                    idle.append(reader)
                    return answer

    async def bounds(self, topic: Topic, partition: int) -> range:
        return await self._ask(topic, partition, 0, PartitionReader.bounds)

    async def read(self, topic: Topic, partition: int, offset: int, wait: float = 0) -> list[BusRecord]:
        wait = min(wait, MAX_WAIT)
        return await self._ask(topic, partition, wait, lambda reader: reader.read(offset, wait))

    async def expire(self, topics: Sequence[Topic], earliest: float, latest: float) -> None:
        """The brokers do that."""

    async def close(self) -> None:
        await self._stop_producer()
        for readers in self._own.idle.values():
            while readers:
                with suppress(OSError):
                    readers.pop().connection.close()
