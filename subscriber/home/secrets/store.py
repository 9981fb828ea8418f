"""What a home keeps of secrets, as a publisher or a device. The file appears with the first of them."""

import hashlib
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from keytide.reporting.errors import InputError, VersionError
from keytide.schemas.codec.records import Record
from keytide.storage.database import Database
from keytide.storage.files import is_there

R = TypeVar("R", bound=Record)
log = logging.getLogger("keytide.subscriber")

PUBLISHED, RECEIVED = "published.db", "received.db"
_SCHEMA = "CREATE TABLE entries (kind TEXT, key BLOB, sum BLOB NOT NULL, data BLOB NOT NULL, PRIMARY KEY (kind, key))"
_CURES = {
    PUBLISHED: "put back a copy of it, or move it away and set the secrets again",
    RECEIVED: "move it away, and `keytide subscribe` fetches the secrets again",
}


def _sum(key: bytes, data: bytes) -> bytes:
    return hashlib.sha256(key + data).digest()


class SecretStore:
    def __init__(self, home: Path, name: str) -> None:
        self.path = home / name
        self._opened: Database | None = None
        self.damaged: set[bytes] = set()
        """The keys of entries that were found damaged, and count as absent."""

    @property
    def exists(self) -> bool:
        return is_there(self.path)

    def _database(self) -> Database:
        if self._opened and not self.exists:  # It has been moved away.
            self.close()
        self._opened = self._opened or Database(self.path, b"KTsc", _SCHEMA, cure=_CURES[self.path.name])
        return self._opened

    def stamp(self) -> object:
        """It differs after any write."""
        return self._database().stamp() if self.exists else None

    def _decoded(self, cls: type[R], key: bytes, checksum: object, data: object) -> R | None:
        try:
            if isinstance(data, bytes) and checksum == _sum(key, data):
                return cls.decode(data)
        except VersionError:
            raise
        except InputError:
            pass
        if key not in self.damaged:
            self.damaged.add(key)
            log.warning("an entry of %s is damaged, and is left out", self.path)
        return None

    def get(self, cls: type[R], key: bytes) -> R | None:
        select = "SELECT sum, data FROM entries WHERE kind = ? AND key = ?"
        rows = self._database().query(select, cls.KIND, key) if self.exists else []
        return self._decoded(cls, key, *rows[0]) if rows else None

    def all_of(self, cls: type[R]) -> dict[bytes, R]:
        select = "SELECT key, sum, data FROM entries WHERE kind = ?"
        rows = self._database().query(select, cls.KIND) if self.exists else []
        return {row[0]: record for row in rows if (record := self._decoded(cls, *row))}

    def put(self, entries: Iterable[tuple[bytes, Record]]) -> None:
        """All of them or none."""
        rows = [(record.KIND, key, _sum(key, data := record.encode()), data) for key, record in entries]
        if rows:
            with self._database().transaction() as connection:
                connection.execute("PRAGMA secure_delete = ON")
                connection.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", rows)
            self.damaged -= {key for _, key, _, _ in rows}

    def drop(self, cls: type[Record], keys: Iterable[bytes]) -> None:
        if rows := [(cls.KIND, key) for key in keys]:
            with self._database().transaction() as connection:
                connection.execute("PRAGMA secure_delete = ON")
                connection.executemany("DELETE FROM entries WHERE kind = ? AND key = ?", rows)

    def close(self) -> None:
        if self._opened:
            self._opened.close()
            self._opened = None
