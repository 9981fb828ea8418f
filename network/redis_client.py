"""Connections to Redis, for the registry and the relays' cache."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

from keytide.network.settings import Access, explain_connection
from keytide.reporting.errors import InputError, KeytideError, UnavailableError
from keytide.reporting.text import redacted

try:
    import redis
    from redis.backoff import NoBackoff
    from redis.retry import Retry
    from redis.sentinel import Sentinel
except ImportError:
    raise KeytideError("Redis needs the cluster extra: install Keytide again as '.[cluster]'") from None

ResponseError, WatchError = redis.ResponseError, redis.WatchError
RedisConnectionError = (redis.ConnectionError, redis.TimeoutError)


_SENTINEL = re.compile(r"rediss?\+sentinel://([^/@]+)/([^/]+)(?:/(\d+))?/?")
_FORMS = (
    "a Redis address is redis://host:port/db, or redis+sentinel://host:port[,host:port]/name/db with its "
    "passwords in keytide.toml; for TLS, begin with rediss"
)


def _through_sentinels(url: str, access: Access, options: dict[str, Any]) -> Any:
    match = _SENTINEL.fullmatch(url)
    if not match:
        raise ValueError
    places = [urlsplit(f"//{place}") for place in match[1].split(",")]
    options["ssl"] = url.startswith("rediss")
    for_sentinels = options | {"username": None, "password": access.sentinel_password}
    for_sentinels |= {"socket_timeout": 2, "socket_connect_timeout": 2}
    sentinels = Sentinel(
        [(place.hostname or "", place.port or 26379) for place in places], sentinel_kwargs=for_sentinels
    )
    return sentinels.master_for(match[2], db=int(match[3] or 0), **options)


def _connect(url: str, access: Access, timeout: float) -> Any:
    options: dict[str, Any] = {"username": access.username, "password": access.password}
    # No retries: a write whose answer was lost must not be sent twice.
    options |= {"socket_timeout": timeout, "socket_connect_timeout": timeout, "retry": Retry(NoBackoff(), 0)}
    if url.startswith("rediss"):
        access.ssl_context()  # Names a bad file now, and clearly.
        options |= {"ssl_ca_certs": access.ca_file, "ssl_check_hostname": True}
        options |= {"ssl_certfile": access.cert_file, "ssl_keyfile": access.key_file}
    try:
        if "+sentinel://" in url:
            return _through_sentinels(url, access, options)
        if urlsplit(url).hostname:
            return redis.Redis.from_url(url, **options)
    except ValueError:
        pass
    raise InputError(_FORMS)


class RedisClient:
    def __init__(self, url: str, access: Access, timeout: float = 10) -> None:
        self._shown = redacted(url).partition("?")[0]
        self._url, self._timeout, self._given, self._access = url, timeout, access, access.current()
        self._redis = _connect(url, self._access, timeout)

    @contextmanager
    def __call__(self) -> Iterator[Any]:
        """Gives redis-py's client, and turns its errors into ours."""
        if (access := self._given.current()) is not self._access:
            self._redis.connection_pool.disconnect(inuse_connections=False)
            self._access, self._redis = access, _connect(self._url, access, self._timeout)
        try:
            yield self._redis
        except redis.RedisError as error:
            # After a failover these connections lead to a replica. New ones reach whatever the address means now.
            self._redis.connection_pool.disconnect(inuse_connections=False)
            # redis-py quotes a failed command, whose arguments are holders' names.
            cause = re.sub(r"^Command # .* caused error: ", "", explain_connection(error), flags=re.DOTALL)
            cause = cause.partition(", with args beginning with")[0]
            public = f"cannot use Redis ({type(error).__name__})"
            raise UnavailableError(f"cannot use {self._shown}: {cause}", public=public) from None

    def close(self) -> None:
        self._redis.close()
