"""The keys that a home holds: their files, which was handed over to which, and from when each is shut out."""

from pathlib import Path

from keytide.reporting.errors import HomeError
from keytide.reporting.text import quoted
from keytide.schemas.key_file import KeyFile
from keytide.storage.database import Database
from keytide.subscriber.home.key_files import KeyStore
from keytide.subscriber.home.notes import Note, Notes, Numbered


class HeldKeys:
    def __init__(self, home: Path, files: KeyStore, database: Database) -> None:
        self._home, self.files, self._database, self._notes = home, files, database, Notes(database)
        if not self.revocations():  # The database is new, as after a power cut emptied it.
            for slot in files.slots():
                self._list(slot)

    def _list(self, slot: int) -> None:
        self._database.execute("INSERT OR IGNORE INTO keys (leaf) VALUES (?)", slot)

    def revocations(self) -> dict[int, int | None]:
        """For each slot that is held, the earliest period that a signed chunk has shut it out of."""
        return dict(self._database.query("SELECT leaf, revoked_from FROM keys"))

    def slots(self) -> list[int]:
        return list(self.revocations())

    def successors(self) -> dict[int, int]:
        return self._notes.all_of(Numbered.SUCCESSOR)

    def readable(self) -> list[KeyFile]:
        return self.files.readable(self.slots())

    def usable(self, slots: list[int]) -> list[KeyFile]:
        if not slots:
            raise HomeError(f"{self._home} holds no key yet; pass --key to `keytide subscribe`")
        return self.files.usable(slots, self.successors())

    def has_lost_its_successor(self, slot: int) -> bool:
        """Whether the key had one, whose file is damaged."""
        successor = self.successors().get(slot)
        return successor is not None and not self.files.readable([successor])

    def other_owner(self, key: KeyFile) -> str | None:
        """Whose the held keys are, unless they are of this one's name and authority."""
        owners = [f"{held.parameters.id} {held.name}" for held in self.readable()]
        for owner in filter(None, [*owners, self._notes.text(Note.OWNER)]):
            authority, _, name = owner.partition(" ")
            if authority != key.parameters.id:
                return "another authority"
            if name != key.name:
                return quoted(name)
        return None

    def add(self, key: KeyFile, predecessor: int | None) -> None:
        """A key that is held already gets its file mended."""
        self.files.save(key)
        if key.slot in self.slots() and (predecessor is None or self.successors().get(predecessor) == key.slot):
            return
        with self._database.transaction():
            self._notes.set(Note.OWNER, f"{key.parameters.id} {key.name}")
            self._list(key.slot)
            if predecessor is not None:
                self._notes.set(Numbered.SUCCESSOR.of(predecessor), key.slot)

    def unlist(self, slot: int) -> None:
        self._database.execute("DELETE FROM keys WHERE leaf = ?", slot)
        self._notes.drop_those_on(slot)

    def shut_out(self, slot: int, period: int) -> None:
        """A revocation is only ever brought forward."""
        known = self.revocations().get(slot)
        if known is None or period < known:
            update = "UPDATE keys SET revoked_from = min(coalesce(revoked_from, ?), ?) WHERE leaf = ?"
            self._database.execute(update, period, period, slot)
