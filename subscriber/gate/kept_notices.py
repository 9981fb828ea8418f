"""The notices that a gate has applied, so that it knows them after a restart also if the bus has lost them."""

import logging
from collections.abc import Sequence

from keytide.proofs.rules import oldest_believed
from keytide.reporting.errors import KeytideError, explain
from keytide.schemas import limits
from keytide.schemas.proofs.notice import Notice
from keytide.subscriber.home.home import Home

log = logging.getLogger("keytide.gate")

_TABLE = "kept_notices (signature BLOB PRIMARY KEY, period INTEGER NOT NULL, record BLOB NOT NULL)"


def kept_notices(home: Home, first_wanted: int) -> list[bytes]:
    """As they were on the bus, and to be checked like those."""
    if not home.database.query("SELECT 1 FROM sqlite_master WHERE name = 'kept_notices'"):
        return []
    select = "SELECT CAST(record AS BLOB) FROM kept_notices WHERE period >= ? ORDER BY rowid"
    return [record for (record,) in home.database.query(select, first_wanted)]


def keep_notices(home: Home, notices: Sequence[Notice]) -> None:
    """For as long as any gate could want them, since gates with different ages can share a home."""
    schedule = home.lineage.base.schedule
    rows = [(notice.signature, notice.effective_period, notice.encode()) for notice in notices]
    try:
        oldest = oldest_believed(schedule, schedule.start(home.newest_signed()), limits.NOTICE_AGE)
        with home.database.transaction() as connection:
            connection.execute(f"CREATE TABLE IF NOT EXISTS {_TABLE}")
            connection.executemany("INSERT OR IGNORE INTO kept_notices VALUES (?, ?, ?)", rows)
            connection.execute("DELETE FROM kept_notices WHERE period <= ?", (oldest,))
    except KeytideError as error:
        log.warning("cannot keep a notice in the home, so a restart will need the bus to have it: %s", explain(error))
