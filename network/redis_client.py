"""Connections to Redis, for the registry and the relays' cache."""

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
except ImportError:
    raise KeytideError("Redis needs the cluster extra: install Keytide again as '.[cluster]'") from None

ResponseError, WatchError = redis.ResponseError, redis.WatchError
RedisConnectionError = (redis.ConnectionError, redis.TimeoutError)


def connect(url: str, access: Access, timeout: float = 10) -> Any:
    options: dict[str, Any] = {"username": access.username, "password": access.password}
    if url.startswith("rediss://"):
        access.ssl_context()  # Names a bad file now, and clearly.
        options |= {"ssl_ca_certs": access.ca_file, "ssl_certfile": access.cert_file, "ssl_keyfile": access.key_file}
        options["ssl_check_hostname"] = True
    try:
        if not urlsplit(url).hostname:
            raise ValueError
        # No retries: a write whose answer was lost must not be sent twice.
        retry = Retry(NoBackoff(), 0)
        return redis.Redis.from_url(url, socket_timeout=timeout, socket_connect_timeout=timeout, retry=retry, **options)
    except ValueError:
        raise InputError("a Redis address is redis://host:port/db, or rediss://... for TLS") from None


@contextmanager
def reported(url: str) -> Iterator[None]:
    try:
        yield
    except redis.RedisError as error:
        raise UnavailableError(f"cannot use {redacted(url).partition('?')[0]}: {explain_connection(error)}") from None
