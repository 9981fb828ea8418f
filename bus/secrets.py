"""Where secrets are read and published. What comes back is unchecked."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

from keytide.bus.base import Bus, Content, DeniedError, MissingTopicError
from keytide.bus.cursor import Cursor, read_on
from keytide.reporting.errors import InputError
from keytide.schemas.periods import Schedule
from keytide.schemas.secrets.record import claimed_tag
from keytide.schemas.topics import Topics

Take = Callable[[list[bytes]], Awaitable[None]]
_HOW_TO_GET_THE_TOPIC = "`keytide topics` on the authority prints what to ask for"


@dataclass
class Look:
    """What came of one reading. Each tag is in exactly one of the three."""

    bookmarks: dict[bytes, bytes] = field(default_factory=dict)
    """For the tags of which all has been taken: what to give next time, so as to get only what is new."""
    lacking: dict[bytes, str] = field(default_factory=dict)
    """The host says that it has none."""
    unknown: dict[bytes, str] = field(default_factory=dict)


class SecretHost(Protocol):
    is_a_log: bool
    """It can wait for news, and takes any record. A relay must be asked again, and refuses one that is outranked."""

    async def read(self, bookmarks: Mapping[bytes, bytes], take: Take, wait: float = 0) -> Look:
        """Gives `take` the records of these tags. An empty bookmark asks for all that there is."""
        ...

    async def post(self, records: Sequence[bytes]) -> list[bytes]:
        """Returns the higher records that kept some of these out. After `DeniedError`, none was stored."""
        ...

    async def oldest_period(self) -> int | None:
        """Of the updates that are still on offer."""
        ...

    async def close(self) -> None: ...


def _cursor(bookmark: bytes) -> Cursor:
    with suppress(InputError):
        return Cursor.decode(bookmark)
    return Cursor()


class BusSecrets:
    is_a_log = True

    def __init__(self, bus: Bus, topics: Topics, schedule: Schedule) -> None:
        self._bus, self._topic, self._updates, self._schedule = bus, topics.secrets, topics.updates, schedule

    async def read(self, bookmarks: Mapping[bytes, bytes], take: Take, wait: float = 0) -> Look:
        try:
            return await self._read(bookmarks, take, wait)
        except MissingTopicError as error:
            return Look(lacking=dict.fromkeys(bookmarks, str(error)))

    async def _read(self, bookmarks: Mapping[bytes, bytes], take: Take, wait: float) -> Look:
        marks = set(bookmarks.values())
        cursor = _cursor(marks.pop()) if len(marks) == 1 else Cursor()
        # First, so that a flood cannot keep the reading from ending.
        end = await self._bus.end(self._topic, 0)
        while True:
            wait = wait if cursor.offset == end else 0
            records, started_over = await read_on(self._bus, self._topic, cursor, wait)
            cursor = cursor.after(records[-1]) if records else Cursor() if started_over else cursor
            if wanted := [r.value for r in records if r.content is Content.VALUE and claimed_tag(r.value) in bookmarks]:
                await take(wanted)
            if not records or cursor.offset >= end:
                break
        if cursor.offset < end and (await self._bus.bounds(self._topic, 0)).stop < end:
            return Look(unknown=dict.fromkeys(bookmarks, "an open transaction holds back the end of the topic"))
        return Look(dict.fromkeys(bookmarks, cursor.encode()))

    async def post(self, records: Sequence[bytes]) -> list[bytes]:
        try:
            try:
                await self._bus.bounds(self._topic, 0)
            except MissingTopicError:
                await self._bus.bounds(self._updates, 0)  # Or a wrong address would be given a topic.
                await self._bus.prepare([self._topic])
            await self._bus.append(self._topic, [(0, record) for record in records])
        except DeniedError as error:
            raise DeniedError(f"{error}; {_HOW_TO_GET_THE_TOPIC}") from None
        return []

    async def oldest_period(self) -> int | None:
        held = await self._bus.bounds(self._updates, 0)
        records = await self._bus.read(self._updates, 0, held.start, size=1) if held else []
        times = [record.time for record in records if record.content is Content.VALUE]
        return self._schedule.period_at(times[0]) if times else None

    async def close(self) -> None:
        await self._bus.close()
