"""Chunks in a Redis that several relays share. A new relay, or one cut off from the bus, serves from it.

It is only a cache: what comes out is checked again, and its faults are logged and passed over.
"""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from keytide.network.redis_client import RedisClient
from keytide.network.settings import Access
from keytide.reporting.errors import UnavailableError
from keytide.schemas.chunk import Chunk
from keytide.schemas.parameters import Parameters

log = logging.getLogger("keytide.relay")

_KEEP = 2 * 86400
_REST = 5


class SharedCache:
    def __init__(self, url: str, parameters: Parameters, access: Access) -> None:
        self._parameters = parameters
        self._client = RedisClient(url, access, timeout=1)
        self._prefix = f"keytide:{{{parameters.id}}}:cache:1"
        self._keep = max(_KEEP, 2 * parameters.period_length)
        self._failed_at = float("-inf")
        self._newest = 0

    @property
    def _resting(self) -> bool:
        return time.monotonic() - self._failed_at < _REST

    @contextmanager
    def _tolerated(self) -> Iterator[Any]:
        try:
            with self._client() as redis:
                yield redis
        except UnavailableError as error:
            self._failed_at = time.monotonic()
            log.warning("%s; going on without the cache", error)

    def put(self, chunks: Sequence[Chunk]) -> None:
        # Not by the clock: one relay whose clock is ahead would empty the cache for all.
        schedule = self._parameters.schedule
        self._newest = max([self._newest, *(chunk.period for chunk in chunks)])
        oldest = schedule.period_at(schedule.start(self._newest) - self._keep)
        chunks = [chunk for chunk in chunks if chunk.period >= oldest]
        if not chunks or self._resting:
            return
        with self._tolerated() as redis, redis.pipeline(transaction=False) as step:
            for chunk in chunks:
                step.zadd(f"{self._prefix}:{chunk.period}", {chunk.encode(): chunk.first_leaf})
                step.expire(f"{self._prefix}:{chunk.period}", self._keep)
            step.zadd(self._prefix, {chunk.period: chunk.period for chunk in chunks})
            step.zremrangebyscore(self._prefix, "-inf", oldest - 1)
            step.expire(self._prefix, self._keep)
            step.execute()

    def get(self, period: int, leaf: int) -> bytes | None:
        if not self._resting:
            with self._tolerated() as redis:
                for data in redis.zrevrangebyscore(f"{self._prefix}:{period}", leaf, "-inf", start=0, num=1):
                    chunk = Chunk.genuine(data, self._parameters)
                    return bytes(data) if chunk and chunk.period == period and chunk.spans(leaf) else None
        return None

    def periods(self, most: int = 200_000) -> list[int]:
        """Newest first."""
        if not self._resting:
            with self._tolerated() as redis:
                return [int(period) for period in redis.zrevrange(self._prefix, 0, most - 1) if period.isdigit()]
        return []

    def close(self) -> None:
        self._client.close()
