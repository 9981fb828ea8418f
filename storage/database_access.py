"""Connects to a SQLite file with as much access as there is. Reading needs no write.

Our files are in WAL mode, in which even a reader ordinarily creates two files beside the database. That fails on
a full or read-only disk. Where it works for another user, the files that it leaves lock the owner out.
"""

import os
import sqlite3
from contextlib import suppress
from pathlib import Path

from keytide.runtime.frozen import frozen

_BUSY_TIMEOUT = 30
_CANNOT_WRITE = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_FULL)

Stamp = tuple[tuple[int, int, int], ...]


def _log_of(path: Path) -> str:
    return f"{os.path.realpath(path)}-wal"


def _stamp(path: Path) -> Stamp:
    """Changes when the database or its log is written."""
    found = [os.stat(path)]
    with suppress(FileNotFoundError):
        found.append(os.stat(_log_of(path)))
    return tuple((file.st_ino, file.st_size, file.st_mtime_ns) for file in found if file.st_size)


@frozen
class Link:
    path: Path
    connection: sqlite3.Connection
    writable: bool
    stamp: Stamp | None = None
    """For a connection that takes no locks: the state of the files that it may rely on."""

    def is_outdated(self) -> bool:
        return self.stamp is not None and self.stamp != _stamp(self.path)


def _connect(path: Path, options: str, *pragmas: str) -> sqlite3.Connection | None:
    """None if this way needs a write that is not possible."""
    connection = None
    try:
        connection = sqlite3.connect(
            f"{path.absolute().as_uri()}?{options}",
            uri=True,
            timeout=_BUSY_TIMEOUT,
            isolation_level=None,
            check_same_thread=False,
        )
        for statement in (*pragmas, "SELECT 1 FROM sqlite_master"):
            connection.execute(statement).fetchall()
    except sqlite3.Error as error:
        if connection:
            connection.close()
        if error.sqlite_errorcode & 0xFF not in _CANNOT_WRITE:
            raise
        return None
    return connection


def _may(path: Path, access: int) -> bool:
    return os.access(path, access, effective_ids=True)


def why_not_writable(path: Path) -> str:
    disk = os.statvfs(path)
    if disk.f_flag & os.ST_RDONLY:
        return "it is on a read-only file system"
    if not _may(path, os.W_OK) or not _may(path.parent, os.W_OK):
        return f"user {os.geteuid()} has no permission to write it and its directory"
    return "the disk is full, or failing"


def connect_to_write(path: Path) -> Link | None:
    if _may(path, os.W_OK) and (connection := _connect(path, "mode=rw", "PRAGMA synchronous = FULL")):
        return Link(path, connection, writable=True)
    return None


def connect_to_read(path: Path) -> Link:
    """Creates no file, and changes none."""
    if not _may(path, os.R_OK):
        raise PermissionError(0, f"user {os.geteuid()} has no permission to read it")
    stamp = _stamp(path)
    has_log = len(stamp) > 1
    if not has_log:
        # All is in the one file, for as long as no writer comes.
        if connection := _connect(path, "immutable=1"):
            return Link(path, connection, writable=False, stamp=stamp)
    elif connection := _connect(path, "mode=ro&readonly_shm=1"):
        return Link(path, connection, writable=False)
    elif not _may(path.parent, os.W_OK):
        # A log without its index, as after a power cut. The index is then built in memory.
        connection = _connect(path, "mode=ro&vfs=unix-none", "PRAGMA locking_mode = EXCLUSIVE")
        if connection:
            return Link(path, connection, writable=False, stamp=stamp)
    raise OSError(0, "it cannot be read, or its -wal and -shm files cannot")
