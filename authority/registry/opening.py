"""Opens the registry that an address names. Redis is loaded only if it is used."""

from pathlib import Path

from keytide.authority.registry.contract import Registry
from keytide.authority.registry.sqlite_store import SqliteRegistry


def is_redis(url: str) -> bool:
    return url.startswith(("redis://", "rediss://", "redis+sentinel://", "rediss+sentinel://"))


def open_registry(url: str, authority_id: str, directory: Path) -> Registry:
    if is_redis(url):
        from keytide.authority.registry.redis_store import RedisRegistry
        from keytide.network.settings import load_settings

        return RedisRegistry(url, authority_id, load_settings(directory).redis)
    return SqliteRegistry(directory / url, authority_id)
