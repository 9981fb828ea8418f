"""When mail is tried, held, given up or called lost. No I/O.

1. A message is tried for the period that it shows, or else for those near its record's time. This machine's clock has
   no say in that.
2. It waits until each of those periods is settled, which the rules of a home decide.
3. Waiting mail is held whole while there is room, and if its period is within a year. Otherwise only its place on the
   topic is noted.
4. It is given up, and the user is told, once its period is a year old or older than the home keeps.
5. For a home that is revoked or stranded, no more mail can come once none waits for a period before its end. The
   authority may still be catching up on those, so they are given time.
6. A reader whose place on the topic is gone has lost whatever lay between.
"""

from collections.abc import Collection

from keytide.reporting.text import counted
from keytide.schemas import limits
from keytide.schemas.periods import Schedule

PATIENCE = 120
"""Seconds for which a missed period is waited for, after the last one came."""


def periods_to_try(schedule: Schedule, shown_period: int | None, sent: float) -> list[int]:
    """The likeliest first."""
    if shown_period is not None:
        return [shown_period]
    skew, likeliest = schedule.tolerance, schedule.period_at(sent)
    periods = range(schedule.period_at(sent - skew), schedule.period_at(sent + skew) + 1)
    return sorted(periods, key=lambda period: abs(period - likeliest))


def last_period_to_hold(schedule: Schedule, clock: float, newest_signed: int) -> int:
    """The newest update tells the time too, should this machine's clock be far behind."""
    return schedule.period_at(max(clock, schedule.start(newest_signed)) + limits.DATED_AHEAD) + 1


def has_room(held_count: int, held_bytes: int, size: int) -> bool:
    return held_count < limits.HELD_MESSAGES and held_bytes + size <= limits.HELD_BYTES


def first_period_to_await(schedule: Schedule, newest: int | None, oldest_kept: int) -> int:
    """What has waited a year past its period will wait for ever, and takes room from the rest."""
    return max(oldest_kept, (newest or 0) - limits.DATED_AHEAD // schedule.length)


def more_mail_can_come(
    schedule: Schedule, revoked_from: int, awaited: Collection[int], newest_signed: int, quiet_seconds: float
) -> bool:
    """For a home whose key has ended. `awaited` are the unsettled periods that mail waits for."""
    if not any(period < revoked_from for period in awaited):
        return False
    # An authority publishes what it missed right after the current period. Later than that, it has aged out.
    has_moved_on = (newest_signed - revoked_from) * schedule.length >= max(2 * schedule.length, PATIENCE)
    return not has_moved_on and quiet_seconds < PATIENCE


def loss_on_starting_over(place: int, read_before: int, first_held: int) -> str | None:
    """`place` is this reader's, and `read_before` the furthest that the home has come with any keys."""
    reached = place or read_before
    if 0 < reached < first_held:
        return f"{counted(first_held - reached, 'message')} aged out of the bus unread; any for this holder are lost"
    if first_held < place:
        return "the message topic has been made anew; any mail that was unread on the old one is gone"
    return None
