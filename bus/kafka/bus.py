"""The Kafka bus. Readers use no consumer group: each keeps its own place."""

import asyncio
import logging
import time as clock
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from typing import TypeVar

from aiokafka import errors
from aiokafka.protocol.coordination import FindCoordinatorRequest

from keytide.bus.address import brokers, name_prefix
from keytide.bus.base import (
    BusRecord,
    DeniedError,
    MissingTopicError,
    OutOfRangeError,
    Times,
    TooLargeError,
    TopicState,
    check_sizes,
    each_time,
)
from keytide.bus.kafka.admin import Admin
from keytide.bus.kafka.cluster import TIMEOUT, Cluster, Link, allow_more, deadline, raise_for
from keytide.bus.kafka.login import Login
from keytide.bus.kafka.partition import EARLIEST, LATEST, fetch, find_offset, make_batches, produce
from keytide.network.settings import Access, explain_connection
from keytide.reporting.errors import UnavailableError
from keytide.schemas import limits
from keytide.schemas.topics import Topic

T = TypeVar("T")

# Its faults come back as exceptions, which are reported once, with the broker's name.
logging.getLogger("aiokafka").setLevel(logging.CRITICAL)

_MAX_WAIT = 30
_WRITERS = 8
_ELECTION_PATIENCE = 20
"""A cluster takes 9 s, by default, to notice that a broker has died."""
_PASSING = (
    errors.NotLeaderForPartitionError,
    errors.LeaderNotAvailableError,
    errors.NotEnoughReplicasError,
    errors.NotEnoughReplicasAfterAppendError,
    errors.RequestTimedOutError,
    errors.ReplicaNotAvailableError,
    errors.KafkaStorageError,
)


class _Links:
    """Sockets belong to the event loop that made them. A forked child, or a second `asyncio.run`, needs its own."""

    def __init__(self) -> None:
        self.idle: dict[tuple[str, int], list[Link]] = defaultdict(list)
        self.writers = asyncio.Semaphore(_WRITERS)


class KafkaBus:
    def __init__(self, url: str, access: Access) -> None:
        self._url, self._prefix = url, name_prefix(url)
        self._cluster = Cluster(brokers(url), Login(access))
        self._by_loop: dict[asyncio.AbstractEventLoop, _Links] = defaultdict(_Links)

    @property
    def _links(self) -> _Links:
        for closed in [loop for loop in list(self._by_loop) if loop.is_closed()]:
            self._by_loop.pop(closed, None)
        return self._by_loop[asyncio.get_running_loop()]

    @property
    def known_brokers(self) -> list[tuple[str, int]]:
        return list(self._cluster.candidates)

    def _translated(self, error: Exception, name: str) -> UnavailableError:  # noqa: C901 (a table of cases)
        url = self._url
        match error:
            case errors.OffsetOutOfRangeError():
                return OutOfRangeError(f"{name} does not hold that offset")
            case errors.UnknownTopicOrPartitionError():
                text = f"{url} has no topic {name}, or too few partitions of it; does the authority use this bus?"
                return MissingTopicError(text, public=f"the topic {name} is missing")
            case errors.TopicAuthorizationFailedError() | errors.GroupAuthorizationFailedError():
                what = f"the group {name}" if isinstance(error, errors.GroupAuthorizationFailedError) else name
                text = f"denies access to {what}; check this user's ACLs"
                return DeniedError(f"{url} {text}", public=f"Kafka {text}")
            case errors.MessageSizeTooLargeError() | errors.RecordListTooLargeError():
                text = f"finds a record too large for {name}; raise its max.message.bytes to {limits.MIB}"
                return TooLargeError(f"{url} {text}", public=f"Kafka {text}")
            case errors.InvalidTimestampError():
                text = "refuses the record: this machine's clock is far off"
                return UnavailableError(f"{url} {text}", public=f"Kafka {text}")
            case errors.UnknownError():
                return UnavailableError(
                    f"{url} refuses {name}: {' '.join(error.args)}", public="Kafka refuses a request"
                )
            case errors.BrokerResponseError():
                said = "; ".join(filter(None, (error.description or error.message, *map(str, error.args))))
                return UnavailableError(f"{url} refuses {name}: {said}", public=f"Kafka answers {type(error).__name__}")
            case TimeoutError():
                reason = f"no answer within {TIMEOUT} s"
            case errors.KafkaConnectionError():
                reason = "the connection was closed; the broker is down, or expects TLS or SASL"
            case ConnectionRefusedError():
                reason = "connection refused"
            case _:
                reason = explain_connection(error)
        return UnavailableError(f"cannot reach {url}: {reason}", public="cannot reach Kafka")

    @asynccontextmanager
    async def _reported(self, name: str, wait: float = 0) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(TIMEOUT + wait) as limit:
                token = deadline.set(limit)
                try:
                    yield
                finally:
                    deadline.reset(token)
        except (OSError, errors.KafkaError) as error:
            raise self._translated(error, name) from None

    @asynccontextmanager
    async def _admin(self) -> AsyncIterator[Admin]:
        async with self._reported("the topics"):
            with closing(await self._cluster.connect_any()) as link:
                yield Admin(self._cluster, link, self._url)

    async def prepare(self, topics: Sequence[Topic]) -> None:
        async with self._admin() as admin:
            await admin.create_missing({self._prefix + topic.name: topic for topic in topics})

    async def widen(self, topic: Topic) -> None:
        async with self._admin() as admin:
            await admin.widen(self._prefix + topic.name, topic.partitions)

    async def describe(self, topics: Sequence[Topic]) -> list[TopicState]:
        async with self._admin() as admin:
            return await admin.describe([self._prefix + topic.name for topic in topics])

    async def check_group(self, group: str) -> None:
        """Raises `DeniedError` if this user may not use the consumer group."""
        async with self._reported(self._prefix + group):
            with closing(await self._cluster.connect_any()) as link:
                code = (await link.send(FindCoordinatorRequest(self._prefix + group, 0))).error_code
            raise_for(code if code == errors.GroupAuthorizationFailedError.errno else 0)

    async def _ask(self, topic: Topic, partition: int, wait: float, ask: Callable[[Link, str, int], Awaitable[T]]) -> T:
        """Each concurrent request has its own connection, or it would wait behind another's long poll."""
        name, idle = self._prefix + topic.name, self._links.idle[topic.name, partition]
        give_up_at: float | None = None
        pause = 0.01
        async with self._reported(name, wait):
            while True:
                link, started = idle.pop() if idle else None, clock.monotonic()
                try:
                    link = link or await self._cluster.connect_to_leader(name, partition)
                    answer = await ask(link, name, partition)
                except BaseException as error:
                    if link:
                        link.close()
                    give_up_at = give_up_at or clock.monotonic() + _ELECTION_PATIENCE
                    if not _may_pass(error, was_connected=link is not None) or clock.monotonic() > give_up_at:
                        raise
                else:
                    idle.append(link)
                    return answer
                await asyncio.sleep(pause)
                pause = min(2 * pause, 0.5)
                allow_more(clock.monotonic() - started)

    async def _append_to(self, topic: Topic, partition: int, values: Sequence[tuple[bytes, float]]) -> None:
        async with self._links.writers:
            for batch in make_batches(values, topic.batch_size):
                # Trying again can repeat a batch, which every reader allows for.
                await self._ask(topic, partition, 0, partial(produce, batch=batch))

    async def append(self, topic: Topic, records: Sequence[tuple[int, bytes]], time: Times = None) -> None:
        check_sizes(records)
        by_partition: dict[int, list[tuple[bytes, float]]] = defaultdict(list)
        for (partition, value), seconds in zip(records, each_time(time, len(records)), strict=True):
            by_partition[partition].append((value, seconds))
        writes = [self._append_to(topic, partition, values) for partition, values in by_partition.items()]
        for outcome in await asyncio.gather(*writes, return_exceptions=True):
            if outcome is not None:
                raise outcome

    async def bounds(self, topic: Topic, partition: int) -> range:
        async def ask(link: Link, name: str, partition: int) -> range:
            first = await find_offset(link, name, partition, EARLIEST)
            return range(first, await find_offset(link, name, partition, LATEST))

        return await self._ask(topic, partition, 0, ask)

    async def end(self, topic: Topic, partition: int) -> int:
        return await self._ask(topic, partition, 0, partial(find_offset, edge=LATEST, committed=False))

    async def read(
        self, topic: Topic, partition: int, offset: int, wait: float = 0, size: int = limits.MIB
    ) -> list[BusRecord]:
        wait = min(wait, _MAX_WAIT)
        return await self._ask(topic, partition, wait, partial(fetch, offset=offset, wait=wait, size=size))

    async def expire(self, topics: Sequence[Topic], earliest: float, latest: float) -> None:
        """The brokers do that."""

    async def close(self) -> None:
        for links in self._links.idle.values():
            while links:
                with suppress(OSError):
                    links.pop().close()


def _may_pass(error: BaseException, *, was_connected: bool) -> bool:
    """Whether another try may work: after an election, or on a new connection."""
    if isinstance(error, _PASSING):
        return True
    # A leader that has just been named may not know the partition yet. The metadata of the next try settles it.
    return was_connected and isinstance(error, errors.KafkaConnectionError | errors.UnknownTopicOrPartitionError)
