"""A subscriber's directory: its key files, and the public update node of each period.

Period keys are never stored. With the public update, one would give back the node's private key.
"""

import fcntl
import logging
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self, TypeVar

from keytide.bus.address import normalize
from keytide.reporting.errors import HomeError, InputError, KeytideError, UnavailableError
from keytide.reporting.text import quoted
from keytide.schemas.codec.records import Record
from keytide.schemas.key_file import KeyFile, KeySet
from keytide.schemas.periods import format_runs, format_time, runs
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.slots import generation_of
from keytide.storage.database import Database
from keytide.storage.files import is_ordinary, is_there, read_again
from keytide.storage.outputs import give_to_owner_of, open_output
from keytide.storage.streams import StrPath
from keytide.subscriber.home import notes
from keytide.subscriber.home.key_files import KeyStore, stamp_of
from keytide.subscriber.home.rules import HeldKey, Holdings, oldest_kept
from keytide.subscriber.home.stored_updates import StoredUpdates, UpdateNode

R = TypeVar("R", bound=Record)
log = logging.getLogger("keytide.subscriber")

_NO_END = 2**63 - 1
_PARAMS = "params.pub"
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


class Home:
    """In its database a key goes by its slot, under the column name `leaf`."""

    def __init__(self, path: StrPath, *, create: bool = False) -> None:
        self.path = Path(path).absolute()
        self._keys = KeyStore(self.path / "keys")
        self._lineage: tuple[object, Lineage] | None = None
        self._lineage_fault: str | None = None
        self._bus_on_trial: str | None = None
        self._piped_identity: str | None = None
        if not create and not is_there(self.path / "home.db") and not self._keys.slots():
            raise HomeError(f"{os.fspath(path)} is not a home; `keytide subscribe --home DIR --key FILE` makes one")
        self.database = Database(self.path / "home.db", b"KThm", _SCHEMA, cure=_CURE)
        self.updates = StoredUpdates(self.database)
        if not self._revocations():  # The database is new, as after a power cut emptied it.
            for slot in self._keys.slots():
                self._add(slot)

    @classmethod
    def install(cls, path: StrPath, given: KeyFile | KeySet, trust: str | None = None) -> Self:
        """Adds keys, or mends the home's copies. Earlier keys stay, for what was encrypted in their time."""
        keys, lineage = (
            (given.keys, given.lineage) if isinstance(given, KeySet) else ((given,), Lineage(given.parameters))
        )
        Path(path).mkdir(mode=0o700, parents=True, exist_ok=True)
        home = cls(path, create=True)
        try:
            if whose := home._other_owner(keys[0]):
                raise InputError(f"{os.fspath(path)} holds a key of {whose}; give this key a home of its own")
            home._adopt(lineage, keys[-1], trust)
            home.add_keys(keys)
        except BaseException:
            home.database.close()
            raise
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

    def _adopt(self, lineage: Lineage, key: KeyFile, trust: str | None) -> None:
        """A key file's links are held to the same rules as any others."""
        try:
            known = self.lineage
        except HomeError:
            known = lineage  # There is no key yet, or none that can be read.
        merged = known.extended(lineage.records, trust if lineage.links else None)
        if not merged.with_fingerprint(key.parameters.fingerprint):
            raise InputError(merged.alarm or "no link leads from this home's generations to that key's")
        self.set_lineage(merged)

    def add_keys(self, keys: Sequence[KeyFile], predecessor: int | None = None) -> None:
        """One holder's keys, oldest first."""
        for key in keys:
            if self.note(notes.FORGETS_ERASED) and key.parameters.generation in self._forgettable(keys[-1]):
                continue
            self._keys.save(key)
            is_known = key.slot in self._revocations()
            if is_known and (predecessor is None or self.note(f"successor {predecessor}") == key.slot):
                predecessor = key.slot
                continue
            with self.database.transaction():
                self.set_note("owner", f"{key.parameters.id} {key.name}")
                self._add(key.slot)
                if predecessor is not None:
                    self.set_note(f"successor {predecessor}", key.slot)
            predecessor = key.slot

    def _add(self, slot: int) -> None:
        self.database.execute("INSERT OR IGNORE INTO keys (leaf) VALUES (?)", slot)

    def _remove(self, slot: int) -> None:
        """The file goes first: a home that is killed in between finds it damaged, and goes on."""
        self._keys.destroy(slot)
        with self.database.transaction() as connection:
            connection.execute("DELETE FROM keys WHERE leaf = ?", (slot,))
            self.updates.delete("leaf = ?", slot)
            connection.execute("DELETE FROM notes WHERE name LIKE 'successor %' AND value = ?", (slot,))
            connection.execute("DELETE FROM notes WHERE name LIKE ?", (f"cursor {slot} %",))
            self.drop_note(notes.farewell(slot))

    def _forgettable(self, *new: KeyFile) -> set[int]:
        """Never the generation of the newest key, which is all that can open a handover."""
        newest = max(map(generation_of, [*self._revocations(), *(key.slot for key in new)]))
        return {each.number for each in self.lineage.generations if each.erased and each.number < newest}

    def to_forget(self) -> list[int]:
        """The slots of erased generations, if the home has been told to destroy their keys."""
        erased = self._forgettable() if self.note(notes.FORGETS_ERASED) else set()
        return [slot for slot in self._revocations() if generation_of(slot) in erased]

    def forget(self, slots: Sequence[int]) -> None:
        for slot in slots:
            self._remove(slot)

    def _revocations(self) -> dict[int, int | None]:
        return dict(self.database.query("SELECT leaf, revoked_from FROM keys"))

    @property
    def lineage(self) -> Lineage:
        """Until there is a link it needs no file. One that is damaged is made again from the bus."""
        stamp = stamp_of(self.path / _PARAMS)
        if self._lineage is None or self._lineage[0] != stamp:
            if self._lineage is not None:
                self._keys.reload()  # Another process may have trusted the other link, whose keys have the same slots.
            try:
                lineage, self._lineage_fault = Lineage.load(self.path / _PARAMS), None
            except InputError as error:
                keys = self._usable_keys(list(self._revocations()))
                lineage = Lineage(min((key.parameters for key in keys), key=lambda each: each.generation))
                is_lost = stamp is not None or any(key.parameters != lineage.base for key in keys)
                self._lineage_fault = str(error) if is_lost else None
            self._lineage = (stamp, lineage)
        return self._lineage[1]

    @property
    def lineage_fault(self) -> str | None:
        """Why links that this home had learnt are not known now."""
        _ = self.lineage
        return self._lineage_fault

    def set_lineage(self, lineage: Lineage) -> None:
        if not lineage.records:
            return
        with suppress(InputError):
            if Lineage.load(self.path / _PARAMS) == lineage:
                return
        for key in self._keys.readable(list(self._revocations())):
            is_later = key.parameters.generation > lineage.base.generation
            if is_later and lineage.trusted and not lineage.with_fingerprint(key.parameters.fingerprint):
                self._remove(key.slot)  # It came by the link that the user does not trust.
                self.tell_of_a_loss(
                    f"dropped the key of the generation {key.parameters.generation_id}, which is not the trusted one; "
                    "any mail that was sent to it and is unread must be sent again"
                )
                self.drop_note("shut out of")
                self.start_over(notes.UPDATE_ROUND)
                self.start_over(notes.MAIL_ROUND)
        if lineage.trusted:
            # What the other link's generation has said does not count.
            self.database.execute("DELETE FROM notes WHERE name GLOB 'farewell *' OR name = ?", notes.NoHandover.KIND)
            self.drop_note(notes.REACHED)
        with open_output(self.path / _PARAMS, replace=True, adopt=True) as file:
            file.write(lineage.to_text())

    def _usable_keys(self, slots: list[int]) -> list[KeyFile]:
        if not slots:
            raise HomeError(f"{self.path} holds no key yet; pass --key to `keytide subscribe`")
        return self._keys.usable(slots, self._successors())

    def _successors(self) -> dict[int, int]:
        rows = self.database.query("SELECT name, value FROM notes WHERE name GLOB 'successor *'")
        return {int(name.removeprefix("successor ")): value for name, value in rows}

    def has_lost_its_successor(self, slot: int) -> bool:
        """Whether the key had one, whose file is damaged."""
        successor = self._successors().get(slot)
        return successor is not None and not self._keys.readable([successor])

    def farewell(self, slot: int) -> int | None:
        """The period from which a farewell revokes the key, unless a thief may have signed it."""
        period, signer = self.note(notes.farewell(slot)), self.lineage.numbered(generation_of(slot) + 1)
        return period if isinstance(period, int) and signer and signer.is_believed_for(period) else None

    def _farewell_in_force(self, slot: int) -> int | None:
        """Until its period has begun, the key still gets mail."""
        period = self.farewell(slot)
        return period if period is not None and period <= self.reached() else None

    def holdings(self) -> Holdings:
        lineage, revocations = self.lineage, self._revocations()
        usable = {key.slot: key for key in self._usable_keys(list(revocations))}
        successors = {slot: later for slot, later in self._successors().items() if later in usable}
        keys = []
        for slot, key in usable.items():
            farewell = self._farewell_in_force(slot) if lineage.links and slot not in successors else None
            if lineage.with_fingerprint(key.parameters.fingerprint):
                keys.append(
                    HeldKey(
                        slot=slot,
                        serial=key.parameters.layout.serial(key.leaf),
                        recipients=frozenset(key.recipients),
                        issued_period=key.issued_period,
                        revoked_from=min(
                            (each for each in (revocations[slot], farewell) if each is not None), default=None
                        ),
                        successor=successors.get(slot),
                    )
                )
        if not keys:
            raise HomeError(f"no key in {self.path} fits its {_PARAMS}; give one with `keytide subscribe --key FILE`")
        base, keep = lineage.base, self.keep
        newest = None if keep is None else self.newest()
        oldest = oldest_kept(base.schedule, base.first_period, newest, keep)
        return Holdings(keys, lineage.generations, oldest, self.reached() if lineage.links else 0)

    def holds(self, slot: int) -> bool:
        return slot in self._revocations()

    def key(self, slot: int) -> KeyFile:
        return self._keys.load(slot)

    @property
    def current(self) -> KeyFile:
        return self.key(self.holdings().current.slot)

    @property
    def bus(self) -> str:
        return self._bus_on_trial or normalize(str(self.note("bus") or self.current.bus))

    def try_bus(self, address: str | None) -> None:
        """This process follows it. It is remembered only by `confirm_bus`, so a slip does not cut the home off."""
        self._bus_on_trial = address

    def confirm_bus(self, address: str) -> None:
        """It has answered as this authority's."""
        if address == self._bus_on_trial:
            self.set_note("bus", address)
            self._bus_on_trial = None

    @property
    def identity(self) -> str | None:
        """The file of the age or SSH key that unwraps its keys."""
        remembered = self.note("identity")
        return self._piped_identity or (os.fsdecode(remembered) if isinstance(remembered, bytes) else None)

    def use_identity(self, path: StrPath) -> None:
        if is_ordinary(path):
            self.set_note("identity", os.fsencode(os.path.abspath(path)))
        else:
            read_again(path)  # So that it is kept, for as long as this process runs.
            self._piped_identity = os.fspath(path)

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
            self.updates.delete("period < ?", self.holdings().oldest_kept)

    def note(self, name: str) -> str | int | bytes | None:
        rows = self.database.query("SELECT value FROM notes WHERE name = ?", name)
        return rows[0][0] if rows else None

    def set_note(self, name: str, value: str | int | bytes) -> None:
        if self.note(name) != value:
            self.database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, value)

    def tell_of_a_loss(self, text: str) -> None:
        """The note is for `status`, the daemon and its hook."""
        log.warning("%s", text)
        self.set_note(notes.MISSED_MAIL, f"{format_time(time.time())}: {text}")

    def drop_note(self, name: str) -> None:
        if self.note(name) is not None:
            self.database.execute("DELETE FROM notes WHERE name = ?", name)

    def noted(self, cls: type[R], name: str | None = None) -> R | None:
        """A record that is damaged counts as absent, so what it stood for is found out again."""
        stored = self.note(name or cls.KIND)
        with suppress(InputError):
            return cls.decode(stored) if isinstance(stored, bytes) else None
        return None

    def round(self, name: str) -> int:
        number = self.note(name)
        return number if isinstance(number, int) else 0

    def start_over(self, name: str) -> None:
        self.set_note(name, self.round(name) + 1)

    def count_junk(self, count: int) -> None:
        self.database.execute(
            "INSERT INTO notes VALUES ('junk', ?) ON CONFLICT DO UPDATE SET value = value + excluded.value", count
        )

    def store(self, nodes: Sequence[UpdateNode]) -> None:
        with self.database.transaction():
            self.updates.put(nodes)
            for node in nodes:
                generation = self.lineage.numbered(generation_of(node.slot))
                if generation and generation.retired_from is not None and node.period >= generation.retired_from:
                    self.set_note(notes.late(node.period), node.period)
            self._prune()

    def discard(self, damaged: Sequence[UpdateNode]) -> None:
        """They are then fetched again. On a disk that cannot be written they are only left out."""
        periods = format_runs(runs(sorted({node.period for node in damaged})))
        log.warning("the stored update is damaged in these periods, and must be fetched again: %s", periods)
        with suppress(UnavailableError), self.database.transaction():
            for node in damaged:
                self.updates.delete("period = ? AND leaf = ?", node.period, node.slot)
                self.set_note(notes.late(node.period), node.period)
            self.start_over(notes.UPDATE_ROUND)

    def nodes(self, period: int) -> list[UpdateNode]:
        check = self.updates.of_period(period)
        if check.damaged:
            self.discard(check.damaged)
        return check.sound + check.without_a_sum

    def slots_with(self, period: int) -> frozenset[int]:
        return frozenset(node.slot for node in self.nodes(period))

    def periods(self, slot: int | None = None) -> list[int]:
        """Those that this slot's key opens, or that any held key does. Oldest first."""
        return self.updates.periods(slot)

    def _ends(self) -> dict[int, int]:
        """By slot, the period from which its chunks no longer tell the time: an old master key could sign any."""
        slots, lineage = list(self._revocations()), self.lineage
        newest = min(max(map(generation_of, slots), default=1), lineage.newest.number)
        ends = {}
        for slot in slots:
            later = [each for each in lineage.generations if generation_of(slot) < each.number]
            starts = [each.first_period for each in later if each.number <= newest]
            thefts = [
                link.first_period
                for link in lineage.links
                if link.stolen and link.parameters.generation > generation_of(slot)
            ]
            ends[slot] = min([*starts, *thefts], default=_NO_END)
        return ends

    def newest(self, slot: int | None = None) -> int | None:
        """The latest period that this slot's key opens, or that any held key does, in the generation that is in use."""
        if not self.lineage.links:
            return self.updates.newest(slot)
        found = (self.updates.newest(each, end) for each, end in self._ends().items() if slot in (None, each))
        return max((period for period in found if period is not None), default=None)

    def newest_signed(self) -> int:
        """The latest period that is known to have begun, whether or not a held key opens it."""
        ends = self._ends()
        revocations = [period for slot, period in self._revocations().items() if (period or 0) < ends.get(slot, 0)]
        known = (self.newest(), self.note("shut out of"), *revocations)
        return max(int(period or 0) for period in (self.lineage.base.first_period, *known))

    def reached(self) -> int:
        """Like `newest_signed`, but a server's word counts too. It is only for when to give bad news."""
        return max(self.newest_signed(), int(self.note(notes.REACHED) or 0))

    def mark_revoked(self, slot: int, periods: list[int]) -> None:
        """Signed chunks show that the slot is shut out of these periods."""
        earliest, known = min(periods), self.revoked_from(slot)
        if known is None or earliest < known:
            update = "UPDATE keys SET revoked_from = min(coalesce(revoked_from, ?), ?) WHERE leaf = ?"
            self.database.execute(update, earliest, earliest, slot)
        latest = max((period for period in periods if period < self._ends().get(slot, 0)), default=0)
        if slot in [key.slot for key in self.holdings().holder] and latest > self.newest_signed():
            self.set_note("shut out of", latest)

    def revoked_from(self, slot: int) -> int | None:
        """The earliest period for which a signed chunk has shown that the slot is shut out."""
        return self._revocations().get(slot)

    def lacks(self, period: int, slot: int) -> bool:
        """Whether the slot's update for the period is not held, and may still come."""
        revoked_from = self.revoked_from(slot)
        return (revoked_from is None or period < revoked_from) and slot not in self.slots_with(period)

    def is_settled(self, period: int) -> bool:
        return self.holdings().is_settled(period, self.slots_with(period))

    def gaps(self) -> list[range]:
        holdings = self.holdings()
        return holdings.gaps({key.slot: self.periods(key.slot) for key in holdings.keys}, self.newest())

    def is_revocation_exact(self) -> bool:
        holdings = self.holdings()
        return holdings.is_revocation_exact(self.slots_with((holdings.revoked_from or 0) - 1))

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
