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
from keytide.reporting.errors import HomeError, InputError, KeytideError
from keytide.reporting.text import quoted
from keytide.schemas.key_file import KeyFile
from keytide.storage.database import Database
from keytide.storage.files import is_there
from keytide.storage.outputs import give_to_owner_of
from keytide.storage.streams import StrPath
from keytide.subscriber.key_store import KeyStore
from keytide.subscriber.rules import HeldKey, Holdings, oldest_kept

_CURE = "move it away, and run `keytide subscribe` to fetch the updates again; the keys are not in it"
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


class Home:
    def __init__(self, path: StrPath, *, create: bool = False) -> None:
        self.path = Path(path).absolute()
        self._keys = KeyStore(self.path / "keys")
        if not create and not is_there(self.path / "home.db") and not self._keys.leaves():
            raise HomeError(f"{os.fspath(path)} is not a home; `keytide subscribe --home DIR --key FILE` makes one")
        self.database = Database(self.path / "home.db", b"KThm", _SCHEMA, cure=_CURE)
        if not self._revocations():  # The database is new, as after a power cut emptied it.
            for leaf in self._keys.leaves():
                self._add(leaf)

    @classmethod
    def install(cls, path: StrPath, key: KeyFile) -> Self:
        """Adds a key, or mends the home's copy of it. Earlier keys stay, for what was encrypted in their time."""
        Path(path).mkdir(mode=0o700, parents=True, exist_ok=True)
        home = cls(path, create=True)
        if whose := home._other_owner(key):
            home.database.close()
            raise InputError(f"{os.fspath(path)} holds a key of {whose}; give this key a home of its own")
        home._keys.save(key)
        if key.leaf not in home._revocations():
            home.set_note("owner", f"{key.parameters.id} {key.name}")
            home._add(key.leaf)
        return home

    def _other_owner(self, key: KeyFile) -> str | None:
        """The note answers when every key file is damaged."""
        owners = [f"{held.parameters.id} {held.name}" for held in self._keys.readable(list(self._revocations()))]
        for owner in filter(None, [*owners, self.note("owner")]):
            authority, _, name = str(owner).partition(" ")
            if authority != key.parameters.id:
                return "another authority"
            if name != key.name:
                return quoted(name)
        return None

    def _add(self, leaf: int) -> None:
        self.database.execute("INSERT OR IGNORE INTO keys (leaf) VALUES (?)", leaf)

    def _revocations(self) -> dict[int, int | None]:
        return dict(self.database.query("SELECT leaf, revoked_from FROM keys"))

    def holdings(self) -> Holdings:
        revocations = self._revocations()
        if not revocations:
            raise HomeError(f"{self.path} holds no key yet; pass --key to `keytide subscribe`")
        files = self._keys.usable(list(revocations))
        parameters = files[0].parameters
        keys = [
            HeldKey(
                leaf=key.leaf,
                serial=parameters.layout.serial(key.leaf),
                recipients=frozenset(key.recipients),
                issued_period=key.issued_period,
                revoked_from=revocations[key.leaf],
            )
            for key in files
        ]
        return Holdings(keys, oldest_kept(parameters.schedule, parameters.first_period, self.newest(), self.keep))

    def key(self, leaf: int) -> KeyFile:
        return self._keys.load(leaf)

    @property
    def current(self) -> KeyFile:
        return self.key(self.holdings().current.leaf)

    @property
    def bus(self) -> str:
        return normalize(str(self.note("bus") or self.current.bus))

    @property
    def keep(self) -> int | None:
        """How many seconds back from the newest period the home keeps periods. None is for ever."""
        return int(self.note("keep") or 0) or None

    def set_keep(self, seconds: int | None) -> None:
        before = self.keep
        if seconds == before:
            return
        with self.database.transaction() as connection:
            self.set_note("keep", seconds or 0)
            if before is not None and (seconds is None or seconds > before):
                # What was passed over as too old is wanted now.
                connection.execute("DELETE FROM notes WHERE name LIKE 'cursor %' OR name LIKE 'inbox %'")
            self._prune()

    def _prune(self) -> None:
        if self.keep is not None:
            self.database.execute("DELETE FROM updates WHERE period < ?", self.holdings().oldest_kept)

    def note(self, name: str) -> str | int | bytes | None:
        rows = self.database.query("SELECT value FROM notes WHERE name = ?", name)
        return rows[0][0] if rows else None

    def set_note(self, name: str, value: str | int | bytes) -> None:
        if self.note(name) != value:
            self.database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, value)

    def count_junk(self, count: int) -> None:
        self.database.execute(
            "INSERT INTO notes VALUES ('junk', ?) ON CONFLICT DO UPDATE SET value = value + excluded.value", count
        )

    def store(self, nodes: Iterable[UpdateNode]) -> None:
        with self.database.transaction() as connection:
            rows = [(node.period, node.leaf, node.node, node.vector) for node in nodes]
            connection.executemany("INSERT OR IGNORE INTO updates VALUES (?, ?, ?, ?)", rows)
            self._prune()

    def nodes(self, period: int) -> list[UpdateNode]:
        return [UpdateNode(*row) for row in self.database.query("SELECT * FROM updates WHERE period = ?", period)]

    def leaves_with(self, period: int) -> frozenset[int]:
        return frozenset(leaf for (leaf,) in self.database.query("SELECT leaf FROM updates WHERE period = ?", period))

    def periods(self, leaf: int | None = None) -> list[int]:
        """Those that this leaf's key opens, or that any held key does. Oldest first."""
        select = "SELECT DISTINCT period FROM updates WHERE leaf = coalesce(?, leaf) ORDER BY period"
        return [period for (period,) in self.database.query(select, leaf)]

    def newest(self, leaf: int | None = None) -> int | None:
        """The latest period that this leaf's key opens, or that any held key does."""
        select = "SELECT max(period) FROM updates WHERE leaf = coalesce(?, leaf)"
        newest: int | None = self.database.query(select, leaf)[0][0]
        return newest

    def newest_signed(self) -> int:
        """The latest period that is known to have begun, whether or not a held key opens it."""
        known = (self.newest(), self.note("shut out of"), *self._revocations().values())
        return max(int(period or 0) for period in (self.current.parameters.first_period, *known))

    def mark_revoked(self, leaf: int, periods: list[int]) -> None:
        """Signed chunks show that the leaf is shut out of these periods."""
        earliest, known = min(periods), self.revoked_from(leaf)
        if known is None or earliest < known:
            update = "UPDATE keys SET revoked_from = min(coalesce(revoked_from, ?), ?) WHERE leaf = ?"
            self.database.execute(update, earliest, earliest, leaf)
        if leaf == self.current.leaf and max(periods) > self.newest_signed():
            self.set_note("shut out of", max(periods))

    def revoked_from(self, leaf: int) -> int | None:
        """The earliest period for which a signed chunk has shown that the leaf is shut out."""
        return self._revocations()[leaf]

    def lacks(self, period: int, leaf: int) -> bool:
        """Whether the leaf's update for the period is not held, and may still come."""
        revoked_from = self.revoked_from(leaf)
        return (revoked_from is None or period < revoked_from) and leaf not in self.leaves_with(period)

    def is_settled(self, period: int) -> bool:
        return self.holdings().is_settled(period, self.leaves_with(period))

    def gaps(self) -> list[range]:
        holdings = self.holdings()
        return holdings.gaps({key.leaf: self.periods(key.leaf) for key in holdings.keys})

    def is_revocation_exact(self) -> bool:
        holdings = self.holdings()
        return holdings.is_revocation_exact(self.leaves_with((holdings.revoked_from or 0) - 1))

    @contextmanager
    def exclusive(self, job: str) -> Iterator[None]:
        """For a job that writes. The lock ends with the process, however that ends."""
        self.database.check_writable()
        descriptor = os.open(self.path / f"{job}.lock", os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            if os.fstat(descriptor).st_nlink == 1:
                give_to_owner_of(self.path, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise KeytideError(f"another `keytide {job}` is running on {self.path}") from None
            yield
        finally:
            os.close(descriptor)
