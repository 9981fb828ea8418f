"""Where a reader learns of rotations: links, retirements and handovers, all unchecked."""

from contextlib import suppress
from typing import Protocol

from keytide.bus import handovers
from keytide.bus.base import DeniedError, Log, MissingTopicError
from keytide.bus.cursor import Cursor, read_on
from keytide.bus.handovers import Directory
from keytide.reporting.errors import InputError
from keytide.schemas.links import Link, Retirement
from keytide.schemas.parameters import Parameters
from keytide.schemas.records import kind_of
from keytide.schemas.topics import Topics

_MOST_RECORDS = 2048
_MOST_DIRECTORIES = 4


class RotationFeed(Protocol):
    async def records(self) -> list[bytes]:
        """All the links and retirements on offer."""
        ...

    async def handovers(self, new: Parameters, old_leaf: int) -> list[bytes]:
        """What is offered as the leaf's handover, as of the last call of `records`."""
        ...

    async def check_is_sound(self) -> None:
        """Raises if the last call of `records` could not have shown a link, had there been one."""

    async def close(self) -> None: ...


class BusFeed:
    def __init__(self, bus: Log, topics: Topics) -> None:
        self._bus, self._topics = bus, topics
        self._cursor = Cursor()
        self._records: dict[bytes, None] = {}
        self._directories: list[Directory] = []
        self.denial: DeniedError | None = None

    def _take(self, value: bytes) -> None:
        kind = kind_of(value)
        if kind in (Link.KIND, Retirement.KIND) and len(value) <= Link.MAX_SIZE and len(self._records) < _MOST_RECORDS:
            self._records[value] = None
        elif kind == Directory.KIND:
            with suppress(InputError):
                self._directories = [*self._directories[-_MOST_RECORDS // 8 :], Directory.decode(value)]

    async def records(self) -> list[bytes]:
        """An authority that has never rotated may have no such topic, and its readers no right to it."""
        try:
            while records := (await read_on(self._bus, self._topics.links, self._cursor)).records:
                for record in records:
                    self._take(record.value)
                self._cursor = self._cursor.after(records[-1])
            self.denial = None
        except MissingTopicError:
            self._cursor = Cursor()
        except DeniedError as error:
            self.denial = error
        return list(self._records)

    def directories(self, new: Parameters) -> list[Directory]:
        """The newest first. There is none until all of the generation's handovers are on the bus."""
        return [each for each in reversed(self._directories) if each.fingerprint == new.fingerprint][:_MOST_DIRECTORIES]

    async def handovers(self, new: Parameters, old_leaf: int) -> list[bytes]:
        found = await handovers.find(self._bus, self._topics, new, self.directories(new), old_leaf)
        return [found] if found else []

    async def check_is_sound(self) -> None:
        if self.denial:
            raise self.denial
        await self._bus.bounds(self._topics.updates, 0)  # It is this authority's bus.

    async def close(self) -> None:
        await self._bus.close()
