"""Periods, and the times and lengths that people type. Period t is `floor(unix seconds / length)`."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from keytide.reporting.errors import ClockError, InputError
from keytide.reporting.text import quoted
from keytide.runtime.frozen import frozen
from keytide.schemas import limits

Moment = datetime | float | str
"""A datetime with a zone, unix seconds, or text: ISO 8601, `now`, or an offset such as `+2h`."""

CLOCK_TOLERANCE = 30
"""Seconds by which two sound clocks may differ."""

_TOLERANCE = 120

_UNITS = {"w": 604800, "d": 86400, "h": 3600, "m": 60, "s": 1}


def parse_duration(text: str) -> int:
    compact = "".join(text.split())
    if not re.fullmatch(r"([0-9]{1,12}[wdhms]){1,5}", compact):
        raise InputError(f"{quoted(text)} is not a length of time; write it like 90s, 15m, 1h30m, 7d or 2w")
    return sum(int(count) * _UNITS[unit] for count, unit in re.findall(r"(\d+)(\D)", compact))


def to_length(length: int | str) -> int:
    """Seconds, or text such as `90d`."""
    seconds = parse_duration(length) if isinstance(length, str) else length
    if not 0 <= seconds <= limits.LAST_SECOND:
        raise InputError("a length of time cannot be negative, or longer than 8,000 years")
    return seconds


def format_duration(seconds: int) -> str:
    unit = next(unit for unit in "dhms" if seconds % _UNITS[unit] == 0)
    return f"{seconds // _UNITS[unit]}{unit}"


def format_time(seconds: float) -> str:
    return datetime.fromtimestamp(min(max(seconds, 0), limits.LAST_SECOND), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def is_relative(moment: Moment | None) -> bool:
    """Whether what it means depends on the clock."""
    return isinstance(moment, str) and (moment.strip().lower() == "now" or moment.strip().startswith(("+", "-")))


def _parse_time(text: str, now: float) -> float:
    if text.lower() == "now":
        return now
    if text.startswith(("+", "-")):
        return now + parse_duration(text[1:]) * (-1 if text[0] == "-" else 1)
    if re.match(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}", text):
        raise InputError(f"{quoted(text)} is ambiguous: day and month could be either way round; write YYYY-MM-DD")
    try:
        # fromisoformat would read a run of digits, such as unix seconds, as some date and hour.
        if not re.match(r"\d{4}-?(\d\d-?\d\d|W\d\d-?\d?)($|[Tt ])", text):
            raise ValueError
        moment = datetime.fromisoformat(re.sub(r"(\.\d+) (?=[-+Z])", r"\1", text.upper()))
    except ValueError:
        raise InputError(
            f"{quoted(text)} is not a time; write it like 2027-03-01, 2027-03-01T09:30+01:00, +2h or -7d"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def to_seconds(moment: Moment, now: float) -> float:
    """Text without a zone is UTC, so that it means the same on every machine."""
    if isinstance(moment, datetime):
        if moment.tzinfo is None:
            raise InputError("a datetime needs a time zone; pass tzinfo=datetime.UTC")
        moment = moment.timestamp()
    seconds = _parse_time(moment.strip(), now) if isinstance(moment, str) else moment
    if not 0 <= seconds <= limits.LAST_SECOND:
        raise InputError("a time must lie between the years 1970 and 9999")
    return seconds


@frozen
class Schedule:
    length: int

    def period_at(self, seconds: float) -> int:
        return int(seconds // self.length)

    def start(self, period: int) -> int:
        return period * self.length

    @property
    def tolerance(self) -> int:
        """Seconds by which the time of a message or a proof may be off: two minutes, or two periods if that is less."""
        return min(_TOLERANCE, 2 * self.length)

    def choose(self, now: float, at: Moment | None = None, period: int | None = None) -> int:
        """The period that was asked for by number or by time, or else the current one."""
        if period is None:
            return self.period_at(now if at is None else to_seconds(at, now))
        if at is not None:
            raise InputError("give a time or a period, not both")
        if not 0 <= self.start(period) <= limits.LAST_SECOND:
            raise InputError(f"period {period} is not between 1970 and 9999; the current one is {self.period_at(now)}")
        return period

    def is_behind(self, now: float, begun: int) -> bool:
        """Whether a clock is provably wrong, given a period that is known to have begun."""
        return now + CLOCK_TOLERANCE < self.start(begun)

    def describe_behind(self, now: float, begun: int) -> str:
        return (
            f"this machine's clock is behind: it says {format_time(now)}, and period {begun} has begun, "
            f"at {format_time(self.start(begun))}"
        )

    def check_clock(self, now: float, begun: int) -> None:
        if self.is_behind(now, begun):
            raise ClockError(f"{self.describe_behind(now, begun)}; set the clock")

    def describe(self, period: int) -> str:
        return f"period {period} ({format_time(self.start(period))} to {format_time(self.start(period + 1))})"


def runs(numbers: Iterable[int]) -> list[range]:
    """Sorted numbers, as ranges."""
    found: list[range] = []
    for number in numbers:
        start = found.pop().start if found and found[-1].stop == number else number
        found.append(range(start, number + 1))
    return found


def without(wanted: range, held: Iterable[range]) -> list[range]:
    """The parts of `wanted` that none of `held`, which are sorted, covers."""
    missing, start = [], wanted.start
    for run in held:
        missing.append(range(start, min(run.start, wanted.stop)))
        start = max(start, run.stop)
    return [run for run in (*missing, range(start, wanted.stop)) if run]


def publish_hint(missing: Sequence[range]) -> str:
    """The command that brings back the latest of these periods."""
    last = missing[-1]
    periods = f"{last.start}-{last[-1]}" if len(last) > 1 else str(last.start)
    return f"`keytide publish --period {periods}`"


def format_runs(ranges: Sequence[range]) -> str:
    shown = [str(run.start) if len(run) == 1 else f"{run.start} to {run[-1]}" for run in ranges[-8:]]
    return ", ".join(shown) + (f" and {len(ranges) - 8} earlier ranges" if len(ranges) > 8 else "")
