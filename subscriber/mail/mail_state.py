"""What the inbox keeps in the home: its place, the messages that wait for a key, and what was delivered.

No message shows whom it is for, so a subscriber must keep all that wait, even other people's. Past
the bound it notes only where on the topic a period's messages lie, and reads them again later.
"""

import logging
from collections.abc import Iterator, Sequence

from keytide.bus.base import BusRecord
from keytide.bus.cursor import Cursor
from keytide.schemas.mail.message import message_id
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.notes import Numbered, mail_cursor
from keytide.subscriber.mail.left_out import LeftOut
from keytide.subscriber.mail.marks import Marks
from keytide.subscriber.mail.rules import has_room
from keytide.subscriber.updates.follower import Assignment

log = logging.getLogger("keytide.inbox")

_REMEMBERED = 100_000
_BATCH = 16
_PERIODS = 2**40
"""A note on overflow goes by `partition * _PERIODS + period`."""
_AWAITED = f"SELECT period FROM held UNION SELECT period % {_PERIODS} FROM overflow"


def has_received(home: Home) -> bool:
    return bool(home.notes.mail_cursors())


class MailState:
    def __init__(self, home: Home) -> None:
        self._home = home
        self._database, self.notes = home.database, home.notes
        self.left_out = LeftOut(home)
        self.marks = Marks(home, self.left_out)
        # With another key the topic is read afresh: what the old ones passed over may open now.
        self.assignment = Assignment.of(home)
        self._keys = "+".join(map(str, self.assignment.slots))
        if self.assignment.mail_round:
            self._keys += f"@{self.assignment.mail_round}"

    def place(self, partition: int) -> str:
        return f"{self.assignment.bus} {partition}" if partition else self.assignment.bus

    def _note_of(self, partition: int) -> str:
        return mail_cursor(self._keys, self.place(partition))

    def cursor(self, partition: int) -> Cursor:
        return self._home.notes.record(Cursor, self._note_of(partition)) or Cursor()

    def furthest_cursor(self, partition: int) -> Cursor:
        """How far the mailbox has been read with any keys."""
        names = (
            mail_cursor(keys, place)
            for keys, place in self._home.notes.mail_cursors()
            if place == self.place(partition)
        )
        cursors = (self._home.notes.record(Cursor, name) for name in names)
        return max(filter(None, cursors), key=lambda cursor: cursor.offset, default=Cursor())

    def mark_of(self, partition: int, record: BusRecord) -> int:
        return self.marks.of_record(self.place(partition), record.offset)

    def late_periods(self) -> set[int]:
        """Those whose mail must be read again, since an update has come that was not waited for."""
        held = "SELECT 1 FROM updates WHERE period = ?"
        return {period for period in self._home.notes.all_of(Numbered.LATE) if self._database.query(held, period)}

    def advance(self, partition: int, cursor: Cursor, waiting: Sequence[tuple[int, BusRecord]], horizon: int) -> int:
        """Moves on and holds (period, record) pairs, in one step. Returns how many were only noted.

        Mail for a period past `horizon` takes no room from the rest.
        """
        overflowed = 0
        with self._database.transaction() as connection:
            count, size = connection.execute("SELECT count(*), total(size) FROM held").fetchone() if waiting else (0, 0)
            for period, record in waiting:
                if has_room(count, size, len(record.value)) and period <= horizon:
                    row = (period, message_id(record.value), len(record.value), record.value)
                    if connection.execute("INSERT OR IGNORE INTO held VALUES (?, ?, ?, ?)", row).rowcount:
                        count, size = count + 1, size + len(record.value)
                        self.marks.hold(period, message_id(record.value), self.mark_of(partition, record))
                elif period < _PERIODS:
                    overflowed += 1
                    connection.execute(
                        "INSERT INTO overflow VALUES (?, ?, ?) ON CONFLICT DO UPDATE "
                        "SET first = min(first, excluded.first), last = max(last, excluded.last)",
                        (partition * _PERIODS + period, record.offset, record.offset),
                    )
            self._home.notes.set(self._note_of(partition), cursor.encode())
        return overflowed

    def awaited(self) -> list[int]:
        """The periods that mail waits for, oldest first."""
        return [period for (period,) in self._database.query(f"{_AWAITED} ORDER BY 1")]

    def due(self) -> list[int]:
        """The awaited periods for which some key has come."""
        has_key = "EXISTS (SELECT 1 FROM updates WHERE updates.period = awaited.period)"
        select = f"SELECT period FROM ({_AWAITED}) AS awaited WHERE {has_key} ORDER BY 1"
        return [period for (period,) in self._database.query(select)]

    def held(self, period: int) -> Iterator[list[bytes]]:
        """Those that wait for the period, a few at a time, in the order that they came."""
        rows = [row for (row,) in self._database.query("SELECT rowid FROM held WHERE period = ? ORDER BY 1", period)]
        select = "SELECT id, CAST(message AS BLOB) FROM held WHERE period = ? AND rowid BETWEEN ? AND ? ORDER BY rowid"
        for start in range(0, len(rows), _BATCH):
            batch = rows[start : start + _BATCH]
            found = self._database.query(select, period, batch[0], batch[-1])
            sound = [message for identifier, message in found if message_id(message) == identifier]
            if len(sound) < len(found):
                self._home.notes.tell_of_a_loss(
                    f"mail that waited for period {period} is damaged on disk, and lost unless the bus still has it"
                )
                self._home.notes.set(Numbered.LATE.of(period), period)
            yield sound

    def forget_overflow_before(self, partition: int, offset: int) -> int:
        """Drops the notes on mail that the topic no longer holds. Returns for how many periods."""
        gone = f"FROM overflow WHERE period / {_PERIODS} = ? AND last < ?"
        (count,) = self._database.query(f"SELECT count(*) {gone}", partition, offset)[0]
        if count:
            self._database.execute(f"DELETE {gone}", partition, offset)
        return int(count)

    def overflow(self, partition: int, period: int) -> range:
        select = "SELECT first, last + 1 FROM overflow WHERE period = ?"
        rows = self._database.query(select, partition * _PERIODS + period)
        return range(*rows[0]) if rows else range(0)

    def forget(self, periods: range) -> None:
        with self._database.transaction() as connection:
            bounds = (periods.start, periods.stop - 1)
            connection.execute("DELETE FROM held WHERE period BETWEEN ? AND ?", bounds)
            connection.execute(f"DELETE FROM overflow WHERE period % {_PERIODS} BETWEEN ? AND ?", bounds)
            self.marks.forget_held(periods)

    def was_delivered(self, identifier: str) -> bool:
        return bool(self._database.query("SELECT 1 FROM delivered WHERE id = ?", identifier))

    def mark_delivered(self, identifier: str) -> None:
        with self._database.transaction() as connection:
            position = connection.execute("INSERT OR REPLACE INTO delivered (id) VALUES (?)", (identifier,)).lastrowid
            connection.execute("DELETE FROM delivered WHERE position <= ?", ((position or 0) - _REMEMBERED,))
