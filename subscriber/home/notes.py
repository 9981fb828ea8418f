"""All the small things that a home remembers, each under a name of its own. Releases share these names."""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

from keytide.reporting.errors import InputError
from keytide.schemas.codec.records import Digest, Record
from keytide.schemas.periods import format_time
from keytide.storage.database import Database

R = TypeVar("R", bound=Record)
Value = str | int | bytes
log = logging.getLogger("keytide.subscriber")


class Note(StrEnum):
    OWNER = "owner"
    """The authority and the name, for when every key file is damaged."""
    BUS = "bus"
    IDENTITY = "identity"
    KEEP = "keep"
    METERED = "metered"
    FORGETS_ERASED = "forget erased"
    JUNK = "junk"
    SHUT_OUT_OF = "shut out of"
    """The latest period whose chunk has no node for this holder."""
    REACHED = "reached"
    """The latest period that another key's chunk, or a server's word, has shown to have begun."""
    CLOCK_LAG = "clock lag"
    """Seconds by which the clock was behind, at the least, when the newest update came."""
    MAIL_MARK = "mail mark"
    """The first period whose proofs were not late when the mail was last read to its end."""
    MARKS_MENDED = "marks mended"
    """The first period of the last cure that the marks have been set back to."""
    HANDOVER_FAULT = "handover fault"
    BLINDNESS = "links unknown"
    """Why the links could not be read at the last try."""
    OVERRULED = "overruled"
    """Of a link that was passed over for the root, and may be the true one."""
    MENDED_THEFT = "mended theft"
    MISSED_MAIL = "missed mail"
    UPDATE_ROUND = "update round"
    MAIL_ROUND = "mail round"
    """Each round is raised to have its topic read from the start, also by a process that is running."""


class Numbered(StrEnum):
    """Notes of which there is one for each slot, or each period."""

    SUCCESSOR = "successor"
    """The slot of the key that this one was handed over to."""
    FAREWELL = "farewell"
    """The period from which a farewell revokes this slot."""
    LATE = "late"
    """The update of this period has come after its mail may have been passed over."""
    SET_ASIDE = "set aside"
    """Mail of this period was not wanted, or not proven. The value stands for what was asked of it."""

    def of(self, number: int) -> str:
        return f"{self.value} {number}"


def hook(event: str) -> str:
    """What the hook for this event was last run for."""
    return f"hook {event}"


def update_cursor(slot: int, bus: str, update_round: int) -> str:
    return f"cursor {slot} {bus}" + (f" round {update_round}" if update_round else "")


def mail_cursor(keys: str, place: str) -> str:
    return f"inbox {keys} {place}"


@dataclass(frozen=True)
class NoHandover(Record):
    """What the last look for the current key's handover found."""

    KIND = "no-handover"

    slot: int
    is_final: bool
    reason: str


@dataclass(frozen=True)
class Stranger(Record):
    """The newest chunk of a generation to which no link leads."""

    KIND = "stranger"

    period: int
    fingerprint: Digest


class Notes:
    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, name: str) -> Value | None:
        rows = self._database.query("SELECT value FROM notes WHERE name = ?", str(name))
        return rows[0][0] if rows else None

    def text(self, name: Note) -> str | None:
        return str(self.get(name) or "") or None

    def number(self, name: Note) -> int:
        """0 if there is none."""
        value = self.get(name)
        return value if isinstance(value, int) else 0

    def record(self, cls: type[R], name: str | None = None) -> R | None:
        """One that is damaged counts as absent, so what it stood for is found out again."""
        stored = self.get(name or cls.KIND)
        with suppress(InputError):
            return cls.decode(stored) if isinstance(stored, bytes) else None
        return None

    def _beginning_with(self, word: str) -> list[tuple[str, Value]]:
        rows = self._database.query("SELECT name, value FROM notes WHERE name GLOB ?", f"{word} *")
        return [(name.removeprefix(f"{word} "), value) for name, value in rows]

    def all_of(self, kind: Numbered) -> dict[int, int]:
        return {int(number): value for number, value in self._beginning_with(kind) if isinstance(value, int)}

    def mail_cursors(self) -> list[tuple[str, str]]:
        """The keys and the place of each."""
        found = (name.partition(" ") for name, _ in self._beginning_with("inbox"))
        return [(keys, place) for keys, _, place in found]

    def set(self, name: str, value: Value) -> None:
        if self.get(name) != value:
            self._database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", str(name), value)

    def drop(self, name: str) -> None:
        if self.get(name) is not None:
            self._database.execute("DELETE FROM notes WHERE name = ?", str(name))

    def _drop_beginning_with(self, words: str) -> None:
        self._database.execute("DELETE FROM notes WHERE name GLOB ?", f"{words} *")

    def drop_all(self, kind: Numbered) -> None:
        self._drop_beginning_with(kind)

    def drop_cursors(self) -> None:
        self._drop_beginning_with("cursor")
        self._drop_beginning_with("inbox")

    def drop_those_on(self, slot: int) -> None:
        for earlier, later in self.all_of(Numbered.SUCCESSOR).items():
            if later == slot:
                self.drop(Numbered.SUCCESSOR.of(earlier))
        self._drop_beginning_with(f"cursor {slot}")
        self.drop(Numbered.FAREWELL.of(slot))

    def start_over(self, *rounds: Note) -> None:
        for name in rounds:
            self.set(name, self.number(name) + 1)

    def count_junk(self, count: int) -> None:
        add = "INSERT INTO notes VALUES (?, ?) ON CONFLICT DO UPDATE SET value = value + excluded.value"
        self._database.execute(add, str(Note.JUNK), count)

    def tell_of_a_loss(self, text: str) -> None:
        """The note is for `status`, the daemon and its hook."""
        log.warning("%s", text)
        self.set(Note.MISSED_MAIL, f"{format_time(time.time())}: {text}")
