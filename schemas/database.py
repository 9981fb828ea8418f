"""SQLite files as Keytide keeps them: private, versioned, and shared by threads and processes."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from keytide.schemas.errors import InputError, UnavailableError, about
from keytide.schemas.records import VERSION, check_version


class Database:
    """`mark` is four letters that tell a registry from a bus or a home. Commits are fsynced."""

    def __init__(self, path: Path, mark: bytes, schema: str, *, create: bool = True, mode: int = 0o600) -> None:
        self.path = path
        self._lock = threading.RLock()
        if not path.exists():
            if not create:
                raise UnavailableError(f"{path} does not exist")
            # SQLite would make it readable to all. Its journal files take this file's mode.
            with self._guarded():
                os.close(os.open(path, os.O_WRONLY | os.O_CREAT, mode))
        with self._guarded():
            self._connection = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
        try:
            self._prepare(int.from_bytes(mark), schema)
        except BaseException:
            self.close()
            raise

    def _prepare(self, mark: int, schema: str) -> None:
        self.query("PRAGMA synchronous = FULL")
        if not self.query("SELECT 1 FROM sqlite_master"):
            self.query("PRAGMA journal_mode = WAL")
            with self.transaction() as connection:
                if not self.query("SELECT 1 FROM sqlite_master"):
                    for statement in f"{schema}; PRAGMA application_id={mark}; PRAGMA user_version={VERSION}".split(
                        ";"
                    ):
                        connection.execute(statement)
        with about(self.path):
            if self.query("PRAGMA application_id") != [(mark,)]:
                raise InputError("it is a database of another kind")
            check_version(self.query("PRAGMA user_version")[0][0], "database")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except (sqlite3.Error, OSError) as error:
                raise UnavailableError(f"{self.path}: {getattr(error, 'strerror', None) or error}") from None

    def query(self, statement: str, *arguments: object) -> list[Any]:
        with self._guarded():
            return self._connection.execute(statement, arguments).fetchall()

    @contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[sqlite3.Connection]:
        with self._guarded():
            self._connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            try:
                yield self._connection
                self._connection.commit()
            finally:
                self._connection.rollback()

    def close(self) -> None:
        with self._lock:
            self._connection.close()
