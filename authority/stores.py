"""Opens the registry that an address names. Redis is loaded only if it is used."""

from pathlib import Path

from keytide.authority.registry import Registry
from keytide.authority.sqlite_registry import SqliteRegistry


def is_redis(url: str) -> bool:
    return url.startswith(("redis://", "rediss://"))


def open_registry(url: str, authority_id: str, directory: Path) -> Registry:
    if is_redis(url):
        from keytide.authority.redis_registry import RedisRegistry
        from keytide.bus.settings import load_settings

        return RedisRegistry(url, authority_id, load_settings(directory).redis)
    return SqliteRegistry(directory / url, authority_id)
