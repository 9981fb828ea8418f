"""Finds the brokers, and keeps to their quotas."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from contextvars import ContextVar
from typing import Any

from aiokafka import errors
from aiokafka.protocol.metadata import MetadataRequest

from keytide.bus.kafka.login import Connection

log = logging.getLogger("keytide.bus")

TIMEOUT = 10
_TRY_NEXT_AFTER = 0.5
_NEVER_MS = 3_600_000
_LOG_EVERY = 300
# A broker may ask for hours, as when a quota that a whole fleet shares has just been lowered. Yet it counts only the
# last seconds (11 by default), and cannot take a wait back once the quota is lifted.
_LONGEST_WAIT = 30
# aiokafka has no classes for these codes.
_LEADER_IS_CHANGING = (74, 75, 78)
_NEWER_ERRORS = {87: "the record is not valid here, as on a compacted topic; run `keytide topics --check`"}

Address = tuple[str, int]

deadline: ContextVar[asyncio.Timeout] = ContextVar("deadline")
"""Of the operation that is under way. Waiting for a quota is added to it."""


def raise_for(code: int, text: str | None = None) -> None:
    if not code:
        return
    if code in _LEADER_IS_CHANGING:
        raise errors.LeaderNotAvailableError
    if errors.for_code(code) is errors.UnknownError:
        raise errors.UnknownError(text or _NEWER_ERRORS.get(code, f"error code {code}"))
    raise errors.for_code(code)(*filter(None, [text]))


def allow_more(seconds: float) -> None:
    limit = deadline.get()
    limit.reschedule((limit.when() or 0) + seconds)


class Link:
    """One connection, with one request at a time."""

    _said_at = float("-inf")

    def __init__(self, connection: Any, reconnect: Callable[[], Awaitable[Any]]) -> None:
        self._connection, self._reconnect = connection, reconnect
        self.address: Address = (connection.host, connection.port)
        self._throttled_at = 0.0
        self._throttle = 0.0

    async def _wait_for_the_quota(self) -> None:
        if (pause := self._throttled_at + min(self._throttle, _LONGEST_WAIT) - time.monotonic()) > 0:
            allow_more(pause)
            await asyncio.sleep(pause)
        if self._throttle > _LONGEST_WAIT:  # The broker reads nothing on this connection until its own time is up.
            self._connection.close()
            self._connection = await self._reconnect()
        self._throttle = 0

    async def send(self, request: Any) -> Any:
        await self._wait_for_the_quota()
        response = await self._connection.send(request)
        if throttle := getattr(response, "throttle_time_ms", 0) / 1000:
            self._throttled_at, self._throttle = time.monotonic(), throttle
            if throttle > 1 and time.monotonic() - Link._said_at > _LOG_EVERY:
                Link._said_at = time.monotonic()
                sooner = f"; it asks again in {_LONGEST_WAIT} s" if throttle > _LONGEST_WAIT else ""
                log.warning("this client is over its quota on Kafka, which asks it to wait %.0f s%s", throttle, sooner)
        return response

    def close(self) -> None:
        self._connection.close()


def _close_if_made(attempt: "asyncio.Task[Link]") -> None:
    if not attempt.cancelled() and attempt.exception() is None:
        attempt.result().close()


class Cluster:
    def __init__(self, bootstrap: list[Address], options: Callable[[], Mapping[str, Any]]) -> None:
        self._bootstrap = bootstrap
        self._options = options
        self.candidates = list(bootstrap)
        """The last to answer comes first. The others of the cluster are added, as the given ones may all go away."""

    async def _open(self, address: Address) -> Connection:
        connection = Connection(*address, request_timeout_ms=_NEVER_MS, **self._options())
        await connection.connect()
        return connection

    async def connect(self, address: Address) -> Link:
        return Link(await self._open(address), lambda: self._open(address))

    async def connect_any(self) -> Link:
        """Tries the next broker beside one that is slow, so that a silent one does not hide the others."""
        untried, faults = list(self.candidates), []
        running: set[asyncio.Task[Link]] = set()
        try:
            while untried or running:
                if untried:
                    running.add(asyncio.create_task(self.connect(untried.pop(0))))
                patience = _TRY_NEXT_AFTER if untried else None
                done, _ = await asyncio.wait(running, timeout=patience, return_when=asyncio.FIRST_COMPLETED)
                for attempt in done:
                    running.remove(attempt)
                    if (fault := attempt.exception()) is None:
                        self.candidates = list(dict.fromkeys([attempt.result().address, *self.candidates]))
                        return attempt.result()
                    faults.append(fault)
        finally:
            for attempt in running:
                attempt.cancel()
                attempt.add_done_callback(_close_if_made)
        # That a broker refuses the login says more than that another is down.
        raise min(faults, key=lambda fault: isinstance(fault, ConnectionError))

    async def metadata(self, link: Link, topics: list[str] | None) -> Any:
        # A topic that the broker made by itself would have the wrong partitions and settings.
        metadata = await link.send(MetadataRequest(topics, allow_auto_topic_creation=False))
        discovered = [(host, port) for _, host, port, *_ in metadata.brokers]
        known = dict.fromkeys([link.address, *discovered, *self._bootstrap, *self.candidates])
        self.candidates = list(known)[: len(discovered) + len(self._bootstrap) + 8]
        return metadata

    async def connect_to_leader(self, topic: str, partition: int) -> Link:
        link = await self.connect_any()
        try:
            metadata = await self.metadata(link, [topic])
            code, *_, partitions = metadata.topics[0]
            raise_for(code)
            leader = next((row[2] for row in partitions if row[1] == partition), None)
            if leader is None:
                raise errors.UnknownTopicOrPartitionError
            address = next(((row[1], row[2]) for row in metadata.brokers if row[0] == leader), None)
            if address is None:
                raise errors.LeaderNotAvailableError
        except BaseException:
            link.close()
            raise
        if address == link.address:
            return link
        link.close()
        try:
            async with asyncio.timeout(TIMEOUT / 2):
                return await self.connect(address)
        except (OSError, errors.KafkaConnectionError) as error:
            # It has died, and the others have not noticed yet.
            raise errors.LeaderNotAvailableError(f"its leader, {address[0]}:{address[1]}, does not answer") from error
