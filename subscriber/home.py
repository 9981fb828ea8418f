"""A subscriber's directory: its key files, and the public update node of each period.

Period keys are never stored. With the public update, one would give back the node's private key.
"""

import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from keytide.bus.address import normalize
from keytide.native import core
from keytide.schemas import armor
from keytide.schemas.ciphertext import locked
from keytide.schemas.database import Database
from keytide.schemas.errors import InputError, KeytideError, about
from keytide.schemas.files import is_there, read_limited, read_text
from keytide.schemas.key_file import KeyFile
from keytide.schemas.outputs import write_secret
from keytide.schemas.streams import StrPath
from keytide.schemas.text import quoted

_SCHEMA = """
CREATE TABLE keys (position INTEGER PRIMARY KEY AUTOINCREMENT, leaf INTEGER NOT NULL UNIQUE, revoked_from INTEGER);
CREATE TABLE updates (
    period INTEGER, leaf INTEGER, node INTEGER NOT NULL, vector BLOB NOT NULL, PRIMARY KEY (period, leaf));
CREATE TABLE notes (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
CREATE TABLE held (period INTEGER, id TEXT, size INTEGER NOT NULL, message BLOB NOT NULL, PRIMARY KEY (period, id));
CREATE TABLE overflow (period INTEGER PRIMARY KEY, first INTEGER NOT NULL, last INTEGER NOT NULL);
CREATE TABLE delivered (position INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE)
"""


@dataclass(frozen=True)
class UpdateNode:
    period: int
    leaf: int
    node: int
    vector: bytes


def read_key_file(path: StrPath, identity: StrPath | None = None) -> KeyFile:
    with about(path):
        data = read_limited(path)
        if ciphertext := locked(data):
            if identity is None:
                raise InputError("it is wrapped to an age key; pass that key's file with --identity")
            try:
                data = core.age_unlock(ciphertext.whole(), identities=read_text(identity))
            except core.AgeError as error:
                raise InputError(str(error)) from None
        return KeyFile.decode(armor.unwrap(data))


class Home:
    def __init__(self, path: StrPath, *, create: bool = False) -> None:
        self.path = Path(path).absolute()
        if not create and not is_there(self.path / "home.db"):
            raise InputError(f"{os.fspath(path)} is not a home; `keytide subscribe --home DIR --key FILE` makes one")
        self.database = Database(self.path / "home.db", b"KThm", _SCHEMA)
        self._loaded: dict[int, KeyFile] = {}

    @classmethod
    def install(cls, path: StrPath, key: KeyFile) -> Self:
        """Makes `key` the current one. Earlier keys of the name stay, for what was encrypted in their time."""
        Path(path).mkdir(mode=0o700, parents=True, exist_ok=True)
        home = cls(path, create=True)
        leaves = home.leaves()
        if leaves and (home.current.name, home.current.parameters) != (key.name, key.parameters):
            whose = quoted(home.current.name) if home.current.parameters == key.parameters else "another authority"
            raise InputError(f"{os.fspath(path)} holds a key of {whose}; give this key a home of its own")
        (home.path / "keys").mkdir(mode=0o700, exist_ok=True)
        write_secret(home._key_path(key.leaf), key.to_text(), replace=True)
        # A key that is given again, as a service's fixed command line does, does not displace a newer one.
        home.database.execute("INSERT OR IGNORE INTO keys (leaf) VALUES (?)", key.leaf)
        return home

    def _key_path(self, leaf: int) -> Path:
        return self.path / "keys" / f"{leaf}.key"

    def leaves(self) -> list[int]:
        """The current key's first: the last installed, of those not known to be revoked."""
        order = "SELECT leaf FROM keys ORDER BY revoked_from IS NULL DESC, revoked_from DESC, position DESC"
        return [leaf for (leaf,) in self.database.query(order)]

    def key(self, leaf: int) -> KeyFile:
        if leaf not in self._loaded:
            self._loaded[leaf] = read_key_file(self._key_path(leaf))
        return self._loaded[leaf]

    @property
    def current(self) -> KeyFile:
        for leaf in self.leaves():
            return self.key(leaf)
        raise InputError(f"{self.path} holds no key yet; pass --key to `keytide subscribe`")

    @property
    def bus(self) -> str:
        return normalize(str(self.note("bus") or self.current.bus))

    def note(self, name: str) -> str | int | bytes | None:
        rows = self.database.query("SELECT value FROM notes WHERE name = ?", name)
        return rows[0][0] if rows else None

    def set_note(self, name: str, value: str | int | bytes) -> None:
        self.database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, value)

    def count_junk(self, count: int) -> None:
        self.database.execute(
            "INSERT INTO notes VALUES ('junk', ?) ON CONFLICT DO UPDATE SET value = value + excluded.value", count
        )

    def store(self, nodes: Iterable[UpdateNode]) -> None:
        with self.database.transaction() as connection:
            rows = [(node.period, node.leaf, node.node, node.vector) for node in nodes]
            connection.executemany("INSERT OR IGNORE INTO updates VALUES (?, ?, ?, ?)", rows)

    def nodes(self, period: int) -> list[UpdateNode]:
        return [UpdateNode(*row) for row in self.database.query("SELECT * FROM updates WHERE period = ?", period)]

    def periods(self) -> list[int]:
        """Those that a held key opens, oldest first."""
        return [period for (period,) in self.database.query("SELECT DISTINCT period FROM updates ORDER BY period")]

    def newest(self, leaf: int | None = None) -> int | None:
        """The latest period that this leaf's key opens, or that any held key does."""
        select = "SELECT max(period) FROM updates WHERE leaf = coalesce(?, leaf)"
        newest: int | None = self.database.query(select, leaf)[0][0]
        return newest

    def mark_revoked(self, leaf: int, period: int) -> None:
        update = "UPDATE keys SET revoked_from = min(coalesce(revoked_from, ?), ?) WHERE leaf = ?"
        self.database.execute(update, period, period, leaf)

    def revoked_from(self, leaf: int) -> int | None:
        """The earliest period for which a signed chunk has shown that the leaf is shut out."""
        period: int | None = self.database.query("SELECT revoked_from FROM keys WHERE leaf = ?", leaf)[0][0]
        return period

    def is_settled(self, period: int, leaf: int) -> bool:
        """Whether the leaf's key for the period is either held, or known never to come."""
        revoked_from = self.revoked_from(leaf)
        if revoked_from is not None and period >= revoked_from:
            return True
        return bool(self.database.query("SELECT 1 FROM updates WHERE period = ? AND leaf = ?", period, leaf))

    @contextmanager
    def exclusive(self, job: str) -> Iterator[None]:
        """The lock ends with the process, however that ends."""
        descriptor = os.open(self.path / f"{job}.lock", os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise KeytideError(f"another `keytide {job}` is running on {self.path}") from None
            yield
        finally:
            os.close(descriptor)
