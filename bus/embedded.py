"""A bus in one SQLite file, for a single machine. Nothing needs starting."""

import asyncio
import os
import time as clock
from collections.abc import Sequence
from pathlib import Path
from sqlite3 import Connection

from keytide.bus.base import BusRecord, MissingTopicError, OutOfRangeError, Times, TopicState, check_sizes, each_time
from keytide.reporting.errors import InputError, UnavailableError
from keytide.schemas import limits
from keytide.schemas.topics import Topic
from keytide.storage.database import Database

_SCHEMA = """
CREATE TABLE partitions (
    id INTEGER PRIMARY KEY, topic TEXT NOT NULL, number INTEGER NOT NULL, retention INTEGER,
    first INTEGER NOT NULL DEFAULT 0, next INTEGER NOT NULL DEFAULT 0, UNIQUE (topic, number));
CREATE TABLE records (
    partition INTEGER NOT NULL, offset INTEGER NOT NULL, time REAL NOT NULL, stored REAL NOT NULL,
    value BLOB NOT NULL, PRIMARY KEY (partition, offset))
"""
_LAST_STORED = "SELECT max(stored) FROM partitions CROSS JOIN records ON partition = id AND offset = next - 1"
_FAR_AHEAD = 86400
_POLL = 0.1


class EmbeddedBus:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._database: Database | None = None
        self._inode = 0

    def _open(self, *, create: bool = False) -> Database:
        try:
            inode = os.stat(self._path).st_ino
        except (FileNotFoundError, NotADirectoryError):
            inode = 0
        except OSError as error:
            raise UnavailableError(f"cannot reach the bus {self._path}: {error.strerror}") from None
        if self._database is None and self._path.is_dir():
            raise InputError(
                f"{self._path} is a directory, and an embedded bus is a file; a site needs a web server in front of it"
            )
        if self._database is None or inode != self._inode:  # The file may have been deleted and made anew.
            if not inode and not create:
                cure = "if it has moved, pass --bus (on a device, to `keytide subscribe`)"
                raise MissingTopicError(f"there is no embedded bus at {self._path}; {cure}")
            self._database = Database(self._path, b"KTbs", _SCHEMA, mode=0o666)
            self._inode = os.stat(self._path).st_ino
        return self._database

    def _partition(self, database: Database, topic: Topic, number: int) -> tuple[int, int | None, int, int]:
        select = "SELECT id, retention, first, next FROM partitions WHERE topic = ? AND number = ?"
        for key, retention, first, end in database.query(select, topic.name, number):
            return key, retention, first, end
        raise MissingTopicError(f"the bus {self._path} has no topic {topic.name}; does the authority use this bus?")

    async def prepare(self, topics: Sequence[Topic]) -> None:
        rows = [(topic.name, number, topic.retention) for topic in topics for number in range(topic.partitions)]
        with self._open(create=True).transaction() as connection:
            connection.executemany("INSERT OR IGNORE INTO partitions (topic, number, retention) VALUES (?, ?, ?)", rows)

    async def append(self, topic: Topic, records: Sequence[tuple[int, bytes]], time: Times = None) -> None:
        check_sizes(records)
        if not records:
            return
        database, times = self._open(), each_time(time, len(records))
        with database.transaction() as connection:
            # A writer whose clock is behind must not make its records look old.
            stored = max(clock.time(), *times, connection.execute(_LAST_STORED).fetchone()[0] or 0)
            for number in {number for number, _ in records}:
                key, _, _, end = self._partition(database, topic, number)
                values = [(at, value) for (place, value), at in zip(records, times, strict=True) if place == number]
                rows = [(key, end + i, at, stored, value) for i, (at, value) in enumerate(values)]
                connection.executemany("INSERT INTO records VALUES (?, ?, ?, ?, ?)", rows)
                connection.execute("UPDATE partitions SET next = ? WHERE id = ?", (end + len(rows), key))

    async def expire(self, topics: Sequence[Topic], earliest: float, latest: float) -> None:
        """Not done on each append: there, one sender whose clock is a year ahead would wipe out everyone's mail."""
        names = {topic.name for topic in topics}
        with self._open().transaction() as connection:
            if (connection.execute(_LAST_STORED).fetchone()[0] or 0) > latest + _FAR_AHEAD:
                connection.execute("UPDATE records SET stored = ? WHERE stored > ?", (latest, latest))
            select = "SELECT id, topic, retention, first, next FROM partitions WHERE retention IS NOT NULL"
            for key, name, retention, first, end in connection.execute(select).fetchall():
                oldest = "SELECT offset FROM records WHERE partition = ? AND stored >= ? ORDER BY offset LIMIT 1"
                (kept,) = connection.execute(oldest, (key, earliest - retention)).fetchone() or (end,)
                if name in names and kept > first:
                    connection.execute("DELETE FROM records WHERE partition = ? AND offset < ?", (key, kept))
                    connection.execute("UPDATE partitions SET first = ? WHERE id = ?", (kept, key))

    async def bounds(self, topic: Topic, partition: int) -> range:
        return range(*self._partition(self._open(), topic, partition)[2:])

    async def widen(self, topic: Topic) -> None:
        await self.prepare([topic])

    async def end(self, topic: Topic, partition: int) -> int:
        return (await self.bounds(topic, partition)).stop

    async def describe(self, topics: Sequence[Topic]) -> list[TopicState]:
        counts = dict(self._open().query("SELECT topic, count(*) FROM partitions GROUP BY topic"))
        return [TopicState(topic.name, counts.get(topic.name, 0), settings={}) for topic in topics]

    async def read(
        self, topic: Topic, partition: int, offset: int, wait: float = 0, size: int = limits.MIB
    ) -> list[BusRecord]:
        deadline = clock.monotonic() + wait
        await asyncio.sleep(0)  # A long backlog must not starve the other tasks.
        while not (records := self._read(topic, partition, offset, size)) and clock.monotonic() < deadline:
            await asyncio.sleep(_POLL)
        return records

    def _read(self, topic: Topic, partition: int, offset: int, enough: int) -> list[BusRecord]:
        database = self._open()

        def read(connection: Connection) -> list[BusRecord]:
            key, _, first, end = self._partition(database, topic, partition)
            if not first <= offset <= end:
                raise OutOfRangeError(f"{topic.name} does not hold offset {offset}")
            select = "SELECT offset, time, value FROM records WHERE partition = ? AND offset >= ? ORDER BY offset"
            records, size = [], 0
            for row in connection.execute(f"{select} LIMIT 1000", (key, offset)):
                records.append(BusRecord(*row))
                size += len(row[2])
                if size >= enough:
                    break
            if offset < end and not records:
                raise UnavailableError(f"the bus {self._path} has lost records of {topic.name}")
            return records

        return database.read(read)

    async def close(self) -> None:
        if self._database:
            self._database.close()
            self._database = None
