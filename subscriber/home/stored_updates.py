"""The update nodes in a home's database, each with a checksum.

A damaged node can still be a row of valid points. It would then open nothing, and look like another's mail.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from keytide.storage.database import Database

SUMS = "CREATE TABLE IF NOT EXISTS sums (period INTEGER, leaf INTEGER, sum BLOB NOT NULL, PRIMARY KEY (period, leaf))"
"""Apart from the nodes, so that the earlier releases can go on using a home. They write no sums."""
_BATCH = 1024


@dataclass(frozen=True)
class UpdateNode:
    period: int
    slot: int
    node: int
    vector: bytes

    @property
    def checksum(self) -> bytes:
        return hashlib.sha256(f"{self.period} {self.slot} {self.node} ".encode() + self.vector).digest()[:8]


@dataclass(frozen=True)
class Check:
    sound: list[UpdateNode]
    without_a_sum: list[UpdateNode]
    damaged: list[UpdateNode]


class StoredUpdates:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._has_sums = False

    def _select(self, condition: str, *arguments: object) -> Check:
        self._has_sums = self._has_sums or bool(self._database.query("SELECT 1 FROM sqlite_master WHERE name = 'sums'"))
        sums = "sum FROM updates LEFT JOIN sums USING (period, leaf)" if self._has_sums else "NULL FROM updates"
        select = f"SELECT period, leaf, node, CAST(vector AS BLOB), {sums} WHERE {condition}"
        check = Check([], [], [])
        for *fields, stored_sum in self._database.query(select, *arguments):
            node = UpdateNode(*fields)
            if stored_sum is None:
                check.without_a_sum.append(node)
            else:
                (check.sound if stored_sum == node.checksum else check.damaged).append(node)
        return check

    def of_period(self, period: int) -> Check:
        return self._select("period = ?", period)

    def of_slot(self, slot: int, first: int, last: int) -> Check:
        return self._select("leaf = ? AND period BETWEEN ? AND ?", slot, first, last)

    def check_all(self, visit: Callable[[Check], None]) -> None:
        """A few at a time, since a home may hold years of them."""
        periods = self.periods()
        for start in range(0, len(periods), _BATCH):
            batch = periods[start : start + _BATCH]
            visit(self._select("period BETWEEN ? AND ?", batch[0], batch[-1]))

    def put(self, nodes: Iterable[UpdateNode]) -> None:
        """Within a transaction."""
        self._database.execute(SUMS)
        for node in nodes:
            place = (node.period, node.slot)
            self._database.execute("INSERT OR REPLACE INTO updates VALUES (?, ?, ?, ?)", *place, node.node, node.vector)
            self._database.execute("INSERT OR REPLACE INTO sums VALUES (?, ?, ?)", *place, node.checksum)

    def delete(self, condition: str, *arguments: object) -> None:
        """Within a transaction. The condition is on `period` and `leaf`."""
        self._database.execute(SUMS)
        for table in ("updates", "sums"):
            self._database.execute(f"DELETE FROM {table} WHERE {condition}", *arguments)

    def periods(self, slot: int | None = None) -> list[int]:
        select = "SELECT DISTINCT period FROM updates WHERE leaf = coalesce(?, leaf) ORDER BY period"
        return [period for (period,) in self._database.query(select, slot)]

    def node_near(self, slot: int, period: int) -> int | None:
        """The slot's node in the nearest period that is held."""
        select = "SELECT node FROM updates WHERE leaf = ? ORDER BY abs(period - ?), period DESC LIMIT 1"
        return next((node for (node,) in self._database.query(select, slot, period)), None)

    def newest(self, slot: int | None = None, before: int = 2**63 - 1) -> int | None:
        select = "SELECT max(period) FROM updates WHERE leaf = coalesce(?, leaf) AND period < ?"
        newest: int | None = self._database.query(select, slot, before)[0][0]
        return newest
