"""The registry in one SQLite file, for workers and commands on one machine."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from sqlite3 import Connection

from keytide.authority.registry.contract import MARKS, Snapshot, Writes
from keytide.reporting.errors import InputError
from keytide.storage.database import Database

_SCHEMA = """
CREATE TABLE head (authority TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE rows (name TEXT, key BLOB, value BLOB NOT NULL, PRIMARY KEY (name, key)) WITHOUT ROWID;
CREATE TABLE revocations (leaf INTEGER PRIMARY KEY, period INTEGER NOT NULL);
CREATE TABLE seals (period INTEGER PRIMARY KEY, revision INTEGER NOT NULL)
"""
_PUT = "INSERT OR REPLACE INTO rows VALUES (?, ?, ?)"


class SqliteRegistry:
    def __init__(self, path: Path, authority_id: str) -> None:
        self._database = Database(path, b"KTrg", _SCHEMA, cure="move it away, and run `keytide recover`")
        self._id = authority_id

    def head(self) -> bytes | None:
        for owner, value in self._database.query("SELECT authority, value FROM head"):
            if owner != self._id:
                raise InputError(f"{self._database.path} is the registry of another authority")
            return bytes(value)
        return None

    def get(self, table: str, keys: Sequence[bytes]) -> list[bytes | None]:
        def read(connection: Connection) -> list[bytes | None]:
            select = "SELECT value FROM rows WHERE name = ? AND key = ?"
            return [(connection.execute(select, (table, key)).fetchone() or [None])[0] for key in keys]

        return self._database.read(read)

    def scan(self, table: str) -> Iterator[bytes]:
        select, after = "SELECT key, value FROM rows WHERE name = ? AND key > ? ORDER BY key LIMIT 5000", b""
        while rows := self._database.query(select, table, after):
            yield from (value for _, value in rows)
            after = rows[-1][0]

    def snapshot(self, period: int) -> Snapshot:
        def read(connection: Connection) -> Snapshot:
            (total,) = connection.execute("SELECT count(*) FROM revocations").fetchone()
            seal = self._database.query("SELECT revision FROM seals WHERE period >= ? ORDER BY period LIMIT 1", period)
            revoked = connection.execute("SELECT leaf FROM revocations WHERE period <= ? ORDER BY leaf", (period,))
            return Snapshot(self.head(), total, seal[0][0] if seal else None, [leaf for (leaf,) in revoked])

        return self._database.read(read)

    def commit(self, expected: bytes | None, writes: Writes) -> bool:
        with self._database.transaction() as connection:
            if self.head() != expected:
                return False
            for table in ("rows", "revocations", "seals") if writes.reset else ():
                connection.execute(f"DELETE FROM {table}")
            rows = writes.rows.items()
            connection.executemany(_PUT, ((*key, value) for key, value in rows if value is not None))
            connection.executemany("DELETE FROM rows WHERE name = ? AND key = ?", (k for k, v in rows if v is None))
            connection.executemany("INSERT OR REPLACE INTO revocations VALUES (?, ?)", writes.revocations.items())
            connection.executemany("INSERT INTO seals VALUES (?, ?)", writes.seals.items())
            connection.execute("INSERT OR REPLACE INTO head VALUES (?, ?)", (self._id, writes.head.encode()))
            return True

    def mark(self, key: bytes, value: bytes) -> None:
        self._database.execute(_PUT, MARKS, key, value)

    def risks(self) -> list[str]:
        return []

    def close(self) -> None:
        self._database.close()
