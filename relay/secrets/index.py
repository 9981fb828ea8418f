"""Follows the secrets' topic, and knows the highest genuine record of each tag.

Junk takes no place in it. Each publisher has room of its own, so none can crowd out another.
"""

import asyncio
import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto

from keytide.bus.base import Bus, BusRecord, DeniedError, MissingTopicError, OutOfRangeError
from keytide.bus.cursor import Cursor
from keytide.bus.newest_first import NewestFirst
from keytide.proofs.secrets import generation_that_counts, highest_first, is_genuine
from keytide.relay.index import RecentFiles
from keytide.reporting.errors import UnavailableError
from keytide.runtime.retry import Retry
from keytide.schemas import limits
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.secrets.record import Rank, SecretRecord
from keytide.schemas.topics import Topics
from keytide.scheme.kem import Kems

log = logging.getLogger("keytide.relay")

_WAIT = 5
_MOST_VOUCHED = 4096


class State(Enum):
    READING = auto()
    READY = auto()
    """It has read all that the topic held. One that is missing holds nothing."""
    DENIED = auto()


@dataclass(frozen=True, slots=True)
class Entry:
    rank: Rank
    offset: int
    digest: bytes
    publisher: str
    periods: tuple[int, ...]
    """Whose updates open its values."""


class _Room:
    """One publisher's tags, by the period of their proofs."""

    def __init__(self) -> None:
        self._by_period: dict[int, set[bytes]] = {}
        self.count = 0

    def add(self, tag: bytes, period: int) -> None:
        self._by_period.setdefault(period, set()).add(tag)
        self.count += 1

    def remove(self, tag: bytes, period: int) -> None:
        self._by_period[period].remove(tag)
        self.count -= 1
        if not self._by_period[period]:
            del self._by_period[period]

    @property
    def oldest_period(self) -> int:
        return min(self._by_period)

    def one_of_the_oldest(self) -> bytes:
        return next(iter(self._by_period[self.oldest_period]))


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


class SecretIndex:
    def __init__(self, bus: Bus, lineage: Callable[[], Lineage]) -> None:
        self._bus, self._lineage, self._topic, self.kems = bus, lineage, Topics(lineage()).secrets, Kems()
        self._recent, self._fetching = RecentFiles(), asyncio.Semaphore(4)
        self._vouched: dict[bytes, None] = {}
        """Digests of records whose proofs have been seen to hold."""
        self.entries: dict[bytes, Entry] = {}
        self.denial = ""
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._vouched |= dict.fromkeys(entry.digest for entry in self.entries.values())
        self.entries, self._state, self._read_with, self._starts = {}, State.READING, self._lineage(), 0
        self._rooms: dict[str, _Room] = {}
        self._scan, self._first = NewestFirst(self._bus, self._topic, 0, Cursor()), 0

    @property
    def state(self) -> State:
        """A new link can void records, or make others count."""
        return self._state if self._read_with == self._lineage() else State.READING

    @property
    def periods(self) -> set[int]:
        return {period for entry in self.entries.values() for period in entry.periods}

    def vouch_for(self, data: bytes) -> None:
        if len(self._vouched) < _MOST_VOUCHED:
            self._vouched[_digest(data)] = None

    def has_room_for(self, record: SecretRecord) -> bool:
        """Only an older one gives way, so a revoked key displaces none of its successor's."""
        room = self._rooms.get(record.publisher)
        if room is None or record.tag in self.entries or room.count < limits.SECRETS_OF_A_PUBLISHER:
            return True
        return room.oldest_period < record.proof.period

    def _put(self, tag: bytes, entry: Entry, data: bytes) -> None:
        if tag in self.entries:
            self._drop(tag)
        room = self._rooms.setdefault(entry.publisher, _Room())
        self.entries[tag] = entry
        room.add(tag, entry.rank.period)
        self._recent.put(entry.digest.hex(), data)
        if room.count > limits.SECRETS_OF_A_PUBLISHER:
            log.warning("a publisher has over %d secrets, so its oldest is no longer served", room.count - 1)
            self._drop(room.one_of_the_oldest())

    def _drop(self, tag: bytes) -> None:
        entry = self.entries.pop(tag)
        self._rooms[entry.publisher].remove(tag, entry.rank.period)
        if not self._rooms[entry.publisher].count:
            del self._rooms[entry.publisher]

    async def _is_genuine(self, record: SecretRecord, digest: bytes) -> bool:
        if digest in self._vouched:
            del self._vouched[digest]
            return generation_that_counts(self._read_with, record.proof) is not None
        return await asyncio.to_thread(is_genuine, self.kems, self._read_with, record)

    async def _take(self, batch: list[BusRecord]) -> None:
        offsets = {each.value: each.offset for each in batch}
        for record in highest_first(offsets):
            data, held = record.encode(), self.entries.get(record.tag)
            periods = tuple(value.period for value in record.values)
            entry = Entry(record.rank, offsets[data], _digest(data), record.publisher, periods)
            if held and held.digest == entry.digest:
                self.entries[record.tag] = replace(held, offset=max(held.offset, entry.offset))
                continue
            is_higher = held is None or entry.rank > held.rank
            if is_higher and self.has_room_for(record) and await self._is_genuine(record, entry.digest):
                self._put(record.tag, entry, data)

    async def _drop_what_has_aged_out(self) -> None:
        first = (await self._bus.bounds(self._topic, 0)).start
        if first != self._first:
            self._first = first
            for tag in [tag for tag, entry in self.entries.items() if entry.offset < first]:
                self._drop(tag)

    async def _read(self, wait: float) -> None:
        batch = await self._scan.step(wait)
        if self._read_with != self._lineage() or 0 < self._starts < self._scan.starts:
            return self._start_afresh()
        self._starts = self._scan.starts
        await self._take(batch)
        if self._scan.caught_up:
            await self._drop_what_has_aged_out()
            self._state = State.READY
        return None

    async def step(self, wait: float) -> None:
        """An authority that uses no secrets may lack the topic, and its relays the right to it."""
        try:
            await self._read(wait if self.state is State.READY else 0)
        except (MissingTopicError, DeniedError) as error:
            self._start_afresh()
            is_denied = isinstance(error, DeniedError)
            self._state, self.denial = (State.DENIED, str(error)) if is_denied else (State.READY, "")
            await asyncio.sleep(min(1, wait))
        except BaseException:
            self._state = State.READING
            raise

    async def read_to_the_end(self) -> None:
        await self.step(0)
        while self.state is State.READING or (self._starts and not self._scan.caught_up):
            await self.step(0)

    async def follow_forever(self) -> None:
        retry = Retry(log)
        while True:
            async with retry():
                await self.step(_WAIT)

    async def data_of(self, entry: Entry) -> bytes:
        if data := self._recent.get(entry.digest.hex()):
            return data
        async with self._fetching:
            with suppress(OutOfRangeError):
                for record in await self._bus.read(self._topic, 0, entry.offset, size=1):
                    if _digest(record.value) == entry.digest:
                        self._recent.put(entry.digest.hex(), record.value)
                        return record.value
        raise UnavailableError("a secret has just left the bus")
