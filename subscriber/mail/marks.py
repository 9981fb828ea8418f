"""The mark by which a receiver judges the age of proofs, and the one that stood when each record was first read.

A mark is kept as the first period that is not late. The tables are apart from the others, so that the earlier releases
can go on using a home.
"""

from keytide.bus.cursor import Cursor
from keytide.proofs.rules import mark_at, oldest_believed
from keytide.runtime.frozen import frozen
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.notes import Note
from keytide.subscriber.mail.left_out import LeftOut

_TABLES = (
    "read_marks (place TEXT, mark INTEGER, stop INTEGER NOT NULL, PRIMARY KEY (place, mark))",
    "held_marks (period INTEGER, id TEXT, mark INTEGER NOT NULL, PRIMARY KEY (period, id))",
    "read_ends (place TEXT PRIMARY KEY, stop INTEGER NOT NULL, anchor BLOB NOT NULL)",
    "read_goals (place TEXT PRIMARY KEY, stop INTEGER NOT NULL, mark INTEGER NOT NULL)",
)
_KEPT_PERIODS = 50_000


@frozen
class Goal:
    """Where a mailbox ended at some moment, and the mark that follows once it is read that far."""

    end: int
    mark: int


class Marks:
    """A `place` is one mailbox on one bus. Its records before `stop` were first read under that row's mark."""

    def __init__(self, home: Home, left_out: LeftOut) -> None:
        self._home, self._database, self._schedule = home, home.database, home.lineage.base.schedule
        issued = min(key.issued_period for key in home.holdings().keys)
        self._first = oldest_believed(self._schedule, self._schedule.start(issued))
        for table in _TABLES:
            self._database.execute(f"CREATE TABLE IF NOT EXISTS {table}")
        self._undo_a_thiefs_lead(left_out)

    def _undo_a_thiefs_lead(self, left_out: LeftOut) -> None:
        """A thief's updates can have carried the marks far ahead, and honest mail would then be late."""
        cure = max((link.first_period for link in self._home.lineage.links if link.stolen), default=0)
        if not cure or cure == self._home.notes.number(Note.MARKS_MENDED):
            return
        with self._database.transaction():
            self._home.notes.set(Note.MAIL_MARK, min(self.current(), cure))
            self._database.execute("UPDATE held_marks SET mark = min(mark, ?)", cure)
            self._database.execute("DELETE FROM read_marks WHERE mark > ?", cure)
            self._database.execute("DELETE FROM read_goals WHERE mark > ?", cure)
            left_out.lower_marks_to(cure)
            self._home.notes.set(Note.MARKS_MENDED, cure)

    def _query(self, statement: str, *arguments: object) -> int | None:
        rows = self._database.query(statement, *arguments)
        return rows[0][0] if rows else None

    def current(self) -> int:
        return self._home.notes.number(Note.MAIL_MARK) or self._first

    def newest_period(self) -> int:
        return self._home.newest() or 0

    def after_reading_all(self, clock: float, newest: int) -> int:
        """The mark that a mailbox gives once all that it held at that time has been read."""
        return oldest_believed(self._schedule, mark_at(self._schedule, clock, newest))

    def raise_to(self, mark: int) -> None:
        if mark > self.current():
            self._home.notes.set(Note.MAIL_MARK, mark)

    def of_record(self, place: str, offset: int) -> int:
        earlier = self._query("SELECT min(mark) FROM read_marks WHERE place = ? AND stop > ?", place, offset)
        return self.current() if earlier is None else earlier

    def of_held(self, period: int, identifier: str) -> int:
        """An earlier release noted none."""
        noted = self._query("SELECT mark FROM held_marks WHERE period = ? AND id = ?", period, identifier)
        return self._first if noted is None else noted

    def end_of(self, place: str) -> Cursor | None:
        """After the last record that has a mark. The marks are of this topic only while that cursor holds."""
        rows = self._database.query("SELECT stop, CAST(anchor AS BLOB) FROM read_ends WHERE place = ?", place)
        return Cursor(*rows[0]) if rows else None

    def read_up_to(self, place: str, end: Cursor) -> None:
        """Those of the records before `end` that have no mark get the one that stands now."""
        if not end.anchor or end.offset <= (self.end_of(place) or Cursor()).offset:
            return
        with self._database.transaction():
            mark = self.current()
            self._database.execute("INSERT OR REPLACE INTO read_ends VALUES (?, ?, ?)", place, end.offset, end.anchor)
            self._database.execute("INSERT OR REPLACE INTO read_marks VALUES (?, ?, ?)", place, mark, end.offset)
            self._database.execute("DELETE FROM read_marks WHERE place = ? AND mark < ?", place, mark - _KEPT_PERIODS)

    def goal_of(self, place: str) -> Goal | None:
        """One that would not raise the mark counts as none."""
        select = "SELECT stop, mark FROM read_goals WHERE place = ? AND mark > ?"
        rows = self._database.query(select, place, self.current())
        return Goal(*rows[0]) if rows else None

    def set_goal(self, place: str, goal: Goal) -> None:
        self._database.execute("INSERT OR REPLACE INTO read_goals VALUES (?, ?, ?)", place, goal.end, goal.mark)

    def hold(self, period: int, identifier: str, mark: int) -> None:
        """Within a transaction, like the next."""
        self._database.execute("INSERT OR IGNORE INTO held_marks VALUES (?, ?, ?)", period, identifier, mark)

    def forget_held(self, periods: range) -> None:
        self._database.execute("DELETE FROM held_marks WHERE period >= ? AND period < ?", periods.start, periods.stop)

    def forget_place(self, place: str) -> None:
        """Its records are gone, and new ones at their offsets must not get their marks."""
        with self._database.transaction():
            for table in ("read_marks", "read_ends", "read_goals"):
                self._database.execute(f"DELETE FROM {table} WHERE place = ?", place)
