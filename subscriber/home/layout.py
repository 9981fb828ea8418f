"""The tables of a home's database, and the lock on each job that writes to it."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from keytide.reporting.errors import KeytideError
from keytide.storage.database import Database
from keytide.storage.outputs import give_to_owner_of

DATABASE = "home.db"
SOCKET = "daemon.sock"
OWN_IDENTITY = "identity.txt"
"""The age key of a home that has joined with a ticket."""
_CURE = "move it away, and run `keytide subscribe` to fetch the updates again; the keys are not in it"
_CACHE_KIB = 256
"""A search reads each update once, so a larger cache would only make its memory grow with the periods."""
_SCHEMA = """
CREATE TABLE keys (position INTEGER PRIMARY KEY AUTOINCREMENT, leaf INTEGER NOT NULL UNIQUE, revoked_from INTEGER);
CREATE TABLE updates (
    period INTEGER, leaf INTEGER, node INTEGER NOT NULL, vector BLOB NOT NULL, PRIMARY KEY (period, leaf));
CREATE TABLE notes (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
CREATE TABLE held (period INTEGER, id TEXT, size INTEGER NOT NULL, message BLOB NOT NULL, PRIMARY KEY (period, id));
CREATE TABLE overflow (period INTEGER PRIMARY KEY, first INTEGER NOT NULL, last INTEGER NOT NULL);
CREATE TABLE delivered (position INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE)
"""


def open_database(home: Path) -> Database:
    """In it a key goes by its slot, under the column name `leaf`."""
    return Database(home / DATABASE, b"KThm", _SCHEMA, cure=_CURE, cache_kib=_CACHE_KIB)


@contextmanager
def lock_file(job: str, home: Path) -> Iterator[int]:
    """A lock on it ends with the block or the process, however that ends."""
    descriptor = os.open(home / f"{job}.lock", os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        if os.fstat(descriptor).st_nlink == 1:
            give_to_owner_of(home, descriptor)
        yield descriptor
    finally:
        os.close(descriptor)


def has_locked(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def only_one(job: str, database: Database) -> Iterator[None]:
    database.check_writable()
    with lock_file(job, database.path.parent) as descriptor:
        if not has_locked(descriptor):
            raise KeytideError(f"another `keytide {job}` is running on {database.path.parent}")
        yield
