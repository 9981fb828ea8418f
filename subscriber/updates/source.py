"""The contract of whatever fetches one leaf's updates."""

from enum import IntEnum
from typing import Protocol


class Reach(IntEnum):
    """How far a source has come."""

    NOT_THE_NEWEST_YET = 0
    THE_NEWEST = 1
    """Older updates are still to be fetched."""
    ALL = 2


class Source(Protocol):
    async def step(self, wait: float) -> Reach:
        """Fetches a little. With nothing left to fetch, it waits up to `wait` seconds for more."""
        ...

    async def close(self) -> None: ...
