"""What a home knows: the periods that it holds, the gaps, and whether its key is revoked."""

from collections.abc import Sequence
from dataclasses import dataclass

from keytide.schemas.message import Message
from keytide.schemas.periods import format_runs, format_time, runs
from keytide.schemas.text import counted, quoted
from keytide.subscriber.home import Home

_GRACE = 30


@dataclass(frozen=True)
class HomeStatus:
    name: str
    groups: tuple[str, ...]
    leaf: int
    authority: str
    bus: str
    current_period: int
    """By this machine's clock."""
    periods: list[range]
    gaps: list[range]
    """Periods since the key was issued whose update has aged out of the bus, or has not come yet."""
    revoked_from: int | None
    up_to_date: bool
    junk: int
    """Records that were skipped."""

    @property
    def newest_period(self) -> int | None:
        return self.periods[-1][-1] if self.periods else None


def read_status(home: Home, now: float) -> HomeStatus:
    key, held = home.current, runs(home.periods())
    schedule, revoked_from = key.parameters.schedule, home.revoked_from(key.leaf)
    issued = min(home.key(leaf).issued_period for leaf in home.leaves())
    starts = [run.start for run in held] + ([] if revoked_from is None else [revoked_from])
    stops = [issued, *(run.stop for run in held)]
    gaps = [range(max(stop, issued), start) for stop, start in zip(stops, starts, strict=False)]
    return HomeStatus(
        name=key.name,
        groups=key.groups,
        leaf=key.leaf,
        authority=key.parameters.id,
        bus=home.bus,
        current_period=schedule.period_at(now),
        periods=held,
        gaps=[gap for gap in gaps if gap],
        revoked_from=revoked_from,
        up_to_date=bool(held) and revoked_from is None and now - _GRACE < schedule.start(held[-1].stop),
        junk=int(home.note("junk") or 0),
    )


def describe_gaps(gaps: Sequence[range]) -> str:
    return (
        f"no update is held for {counted(sum(map(len, gaps)), 'period')} ({format_runs(gaps)}); if one has aged out "
        "of the bus, `keytide publish --period N` on the authority brings it back"
    )


def why_nothing_opens(home: Home, messages: Sequence[Message], now: float) -> str:
    status, schedule = read_status(home, now), home.current.parameters.schedule
    whom = quoted(status.name) + (f" and its {counted(len(status.groups), 'group')}" if status.groups else "")
    shown = sorted({message.shown_period for message in messages if message.shown_period is not None})
    hidden = any(message.shown_period is None for message in messages)
    facts = []
    for period in shown[:3]:
        if home.nodes(period):
            facts.append(f"it is for period {period}, whose key is held: so it is for another name or authority")
        elif period > status.current_period:
            facts.append(f"it is for period {period}, which begins at {format_time(schedule.start(period))}")
        else:
            facts.append(f"it is for {schedule.describe(period)}, for which no key is held")
    if hidden and status.periods:
        tried = counted(sum(map(len, status.periods)), "period")
        facts.append(f"tried {tried} ({format_runs(status.periods)}); it may be for another name, period or authority")
    if hidden and status.gaps:
        facts.append(describe_gaps(status.gaps))
    if status.revoked_from is not None:
        facts.append(f"this key is revoked from {schedule.describe(status.revoked_from)}")
    elif (status.newest_period or 0) < status.current_period:
        facts.append(f"the current period, {status.current_period}, is not held yet; run `keytide subscribe`")
    return "\n  ".join([f"no held key opens it, for {whom}", *facts])
