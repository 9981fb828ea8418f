"""The messages that have opened, and were not delivered as proven: those that are set aside, and those dropped.

They go by their ids, which stay the same when the bus's address changes. Strangers can send any number, so only the
newest are remembered.
"""

from keytide.subscriber.home.home import Home
from keytide.subscriber.home.notes import Note, Numbered

_TABLES = (
    "TABLE IF NOT EXISTS set_aside (id TEXT PRIMARY KEY, period INTEGER NOT NULL, mark INTEGER NOT NULL, due INTEGER)",
    "INDEX IF NOT EXISTS set_aside_by_due ON set_aside (due) WHERE due IS NOT NULL",
    "TABLE IF NOT EXISTS dropped (id TEXT PRIMARY KEY, round INTEGER NOT NULL)",
)
_REMEMBERED = 100_000


class LeftOut:
    def __init__(self, home: Home) -> None:
        self._home, self._database, self._notes = home, home.database, home.notes
        for table in _TABLES:
            self._database.execute(f"CREATE {table}")

    def _remember(self, table: str, *row: object) -> None:
        with self._database.transaction() as connection:
            values = ", ".join("?" * len(row))
            position = connection.execute(f"INSERT OR REPLACE INTO {table} VALUES ({values})", row).lastrowid
            connection.execute(f"DELETE FROM {table} WHERE rowid <= ?", ((position or 0) - _REMEMBERED,))

    def set_aside(self, identifier: str, period: int, *, mark: int, stamp: int, due: int | None) -> None:
        """`stamp` stands for what was asked of it. `due` is a period whose update may have its proof believed."""
        self._notes.set(Numbered.SET_ASIDE.of(period), stamp)
        self._remember("set_aside", identifier, period, mark, due)

    def mark_of(self, identifier: str) -> int | None:
        """The one under which it was first read, if it is set aside."""
        rows = self._database.query("SELECT mark FROM set_aside WHERE id = ?", identifier)
        return rows[0][0] if rows else None

    def lower_marks_to(self, mark: int) -> None:
        self._database.execute("UPDATE set_aside SET mark = min(mark, ?)", mark)

    def take_up_what_had_other_terms(self, stamp: int) -> None:
        """Has those periods read again whose mail was set aside for other reasons than would count now."""
        for period, earlier in self._notes.all_of(Numbered.SET_ASIDE).items():
            if earlier != stamp:
                self._notes.set(Numbered.LATE.of(period), period)
                self._notes.drop(Numbered.SET_ASIDE.of(period))

    def take_up_what_is_due(self) -> None:
        """Has those periods read again that have mail whose proof came before its own period had begun here."""
        (first_due,) = self._database.query("SELECT min(due) FROM set_aside WHERE due IS NOT NULL")[0]
        if first_due is None or first_due > (begun := self._home.newest_signed()):
            return
        with self._database.transaction():
            for (period,) in self._database.query("SELECT DISTINCT period FROM set_aside WHERE due <= ?", begun):
                self._notes.set(Numbered.LATE.of(period), period)
            self._database.execute("UPDATE set_aside SET due = NULL WHERE due <= ?", begun)

    def drop(self, identifier: str) -> None:
        self._remember("dropped", identifier, self._notes.number(Note.MAIL_ROUND))

    def was_dropped(self, identifier: str) -> bool:
        """Since `receive --again` last asked for everything."""
        select = "SELECT 1 FROM dropped WHERE id = ? AND round = ?"
        return bool(self._database.query(select, identifier, self._notes.number(Note.MAIL_ROUND)))
