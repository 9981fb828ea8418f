"""The registry in Redis, shared by several workers. A change is one MULTI, under a WATCH of the head."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from keytide.authority.registry.contract import MARKS, TABLES, Snapshot, Writes
from keytide.network.redis_client import RedisClient, RedisConnectionError, ResponseError, WatchError
from keytide.network.settings import Access

_SAFE = {
    "appendonly": "yes",
    "appendfsync": "always",
    "no-appendfsync-on-rewrite": "no",
    "maxmemory-policy": "noeviction",
}


class RedisRegistry:
    def __init__(self, url: str, authority_id: str, access: Access) -> None:
        self._client = RedisClient(url, access)
        # The format's version is in the head, which every operation reads.
        self._keys = {name: f"keytide:{{{authority_id}}}:{name}" for name in ("head", "revocations", "seals", *TABLES)}

    def head(self) -> bytes | None:
        with self._client() as redis:
            value: bytes | None = redis.get(self._keys["head"])
            return value

    def get(self, table: str, keys: Sequence[bytes]) -> list[bytes | None]:
        with self._client() as redis:
            return list(redis.hmget(self._keys[table], keys)) if keys else []

    def scan(self, table: str) -> Iterator[bytes]:
        with self._client() as redis:
            rows = dict(redis.hscan_iter(self._keys[table], count=5000))
        return (rows[key] for key in sorted(rows))

    def snapshot(self, period: int) -> Snapshot:
        with self._client() as redis, redis.pipeline() as step:
            step.get(self._keys["head"])
            step.zcard(self._keys["revocations"])
            step.zrangebyscore(self._keys["seals"], period, "+inf", start=0, num=1)
            step.zrangebyscore(self._keys["revocations"], "-inf", period)
            head, total, seal, revoked = step.execute()
        return Snapshot(head, total, int(seal[0]) if seal else None, sorted(map(int, revoked)))

    def commit(self, expected: bytes | None, writes: Writes) -> bool:
        tables: dict[str, dict[bytes, bytes]] = defaultdict(dict)
        with self._client() as redis, redis.pipeline() as step:
            step.watch(self._keys["head"])
            if step.get(self._keys["head"]) != expected:
                return False
            step.multi()
            if writes.reset:
                step.delete(*self._keys.values())
            for (table, key), value in writes.rows.items():
                if value is None:
                    step.hdel(self._keys[table], key)
                else:
                    tables[table][key] = value
            for table, rows in tables.items():
                step.hset(self._keys[table], mapping=rows)
            if writes.revocations:
                step.zadd(self._keys["revocations"], writes.revocations)
            if writes.seals:
                step.zadd(self._keys["seals"], {revision: period for period, revision in writes.seals.items()})
            step.set(self._keys["head"], writes.head.encode())
            try:
                step.execute()
            except WatchError as error:
                # redis-py reports a connection lost during EXEC this way too, when the write may have happened.
                if isinstance(error.__context__, RedisConnectionError):
                    raise error.__context__ from None
                return False
            return True

    def mark(self, key: bytes, value: bytes) -> None:
        with self._client() as redis:
            redis.hset(self._keys[MARKS], key, value)

    def risks(self) -> list[str] | None:
        with self._client() as redis:
            try:
                found = {name: redis.config_get(name).get(name) for name in _SAFE}
            except ResponseError:
                return None
        wrong = [
            f"{name} is {value}, not {_SAFE[name]}" for name, value in found.items() if value not in (_SAFE[name], None)
        ]
        return wrong or (None if None in found.values() else [])

    def close(self) -> None:
        self._client.close()
