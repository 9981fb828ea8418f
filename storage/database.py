"""SQLite files as Keytide keeps them: private, versioned, and shared by threads, processes and forked children."""

import os
import sqlite3
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from keytide.reporting.errors import InputError, UnavailableError, about
from keytide.storage.database_access import Link, connect_to_read, connect_to_write, why_not_writable
from keytide.storage.outputs import give_to_owner_of
from keytide.storage.versions import VERSION, check_version

T = TypeVar("T")

_READ_ATTEMPTS = 50
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Database:
    """`mark` is four letters that tell a registry from a bus or a home. Commits are fsynced.

    `cure` is what to tell the user if the file turns out to be damaged. `cache_kib` bounds the pages that stay in
    memory, and is SQLite's own bound unless it is given.
    """

    def __init__(
        self, path: Path, mark: bytes, schema: str, *, mode: int = 0o600, cure: str = "", cache_kib: int = 2000
    ) -> None:
        self.path = path
        self._cure = cure
        self._cache_kib = cache_kib
        self._lock = threading.RLock()
        self._link: Link | None = None
        self._closed = False
        self.is_new = False
        """Whether the file was missing or empty, and has just been given its tables."""
        with _FORKING:
            _OPEN.add(self)
        try:
            self._create(mode)
            self._prepare(int.from_bytes(mark), schema)
        except BaseException:
            self.close()
            raise

    def _create(self, mode: int) -> None:
        """SQLite would make it readable to all. Its log and index take this file's mode and owner."""
        with self._guarded(), suppress(FileExistsError):
            if not self.path.exists():
                path = Path(os.path.realpath(self.path))
                os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode))
                give_to_owner_of(path.parent, path)

    def _prepare(self, mark: int, schema: str) -> None:
        if not self.query("SELECT 1 FROM sqlite_master"):
            self.execute("PRAGMA journal_mode = WAL")
            with self.transaction() as connection:
                if not self.query("SELECT 1 FROM sqlite_master"):
                    statements = [*schema.split(";"), f"PRAGMA application_id={mark}", f"PRAGMA user_version={VERSION}"]
                    for statement in statements:
                        connection.execute(statement)
                    self.is_new = True
        with about(self.path):
            if self.query("PRAGMA application_id") != [(mark,)]:
                raise InputError("it is a database of another kind")
            check_version(self.query("PRAGMA user_version")[0][0], "database")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.Error as error:
                damaged = getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGED
                cure = f"; {self._cure}" if damaged and self._cure else ""
                raise UnavailableError(f"{self.path}: {error}{cure}") from None
            except OSError as error:
                raise UnavailableError(f"{self.path}: {error.strerror or error}") from None

    def _disconnect(self) -> None:
        link, self._link = self._link, None
        if link:
            link.connection.close()

    def _connected(self, *, write: bool) -> Link:
        """A link that can only read is made anew for each write, since the disk may have been mended."""
        if self._closed:
            raise UnavailableError(f"{self.path} has been closed; open it again")
        if self._link and not self._link.writable and (write or self._link.is_outdated()):
            self._disconnect()
        if self._link is None:
            link = connect_to_write(self.path)
            if link is None and write:
                raise UnavailableError(f"cannot write {self.path}: {why_not_writable(self.path)}")
            self._link = link or connect_to_read(self.path)
            self._link.connection.execute(f"PRAGMA cache_size = -{self._cache_kib}")
        return self._link

    def read(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Runs queries on one state of the file. `work` may be run more than once."""
        with self._guarded():
            if self._link and self._link.connection.in_transaction:
                return work(self._link.connection)
            for _ in range(_READ_ATTEMPTS):
                link = self._connected(write=False)
                link.connection.execute("BEGIN")
                try:
                    result = work(link.connection)
                except Exception:
                    if not link.is_outdated():
                        raise
                else:
                    if not link.is_outdated():
                        return result
                finally:
                    link.connection.rollback()
        raise UnavailableError(f"{self.path} keeps changing while it is read; try again")

    def query(self, statement: str, *arguments: object) -> list[Any]:
        with self._guarded():
            if self._link and self._link.writable:  # It takes locks, so one statement sees one state by itself.
                return self._link.connection.execute(statement, arguments).fetchall()
        return self.read(lambda connection: connection.execute(statement, arguments).fetchall())

    def stamp(self) -> object:
        """It differs after any write, by this process or another."""
        return self.read(lambda link: (link, link.total_changes, link.execute("PRAGMA data_version").fetchall()))

    def execute(self, statement: str, *arguments: object) -> None:
        """One write, by itself or as part of this thread's transaction."""
        with self._guarded():
            self._connected(write=True).connection.execute(statement, arguments).fetchall()

    def check_writable(self) -> None:
        with self._guarded():
            self._connected(write=True)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._guarded():
            connection = self._connected(write=True).connection
            connection.execute("BEGIN IMMEDIATE")
            try:
                yield connection
                connection.commit()
            finally:
                connection.rollback()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._disconnect()


# SQLite keeps count of its file locks within the process, but a forked child inherits the count without the locks.
# It would then write without one, even on a connection of its own. So no connection is open across a fork: each
# side connects again when it next needs to.
_OPEN: "weakref.WeakSet[Database]" = weakref.WeakSet()
_FORKING = threading.Lock()
_paused: list[Database] = []


def _before_fork() -> None:
    _FORKING.acquire()
    for database in list(_OPEN):
        database._lock.acquire()
        _paused.append(database)
        database._disconnect()


def _after_fork() -> None:
    while _paused:
        _paused.pop()._lock.release()
    _FORKING.release()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)
