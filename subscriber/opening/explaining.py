"""Says why no held key opens a message."""

from collections.abc import Sequence

from keytide.reporting.text import counted, quoted
from keytide.schemas.mail.message import Message
from keytide.schemas.periods import format_duration, format_runs, format_time
from keytide.schemas.slots import generation_of
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.status import HomeStatus, describe_gaps, describe_revocation, describe_start, read_status


def _describe_search(held: Sequence[range], within: range) -> str:
    tried = [part for run in held if (part := range(max(run.start, within.start), min(run.stop, within.stop)))]
    count, left_out = sum(map(len, tried)), sum(map(len, held)) - sum(map(len, tried))
    if not tried:
        return f"tried no period: --since and --until leave out all that are held ({format_runs(held)})"
    which = f"tried {counted(count, 'period')} ({format_runs(tried)})"
    bound = f", and left out the {left_out:,} beyond --since and --until" if left_out else ""
    return f"{which}{bound}; it may be for another name, period or authority"


def _describe_retirement(home: Home, period: int | None) -> list[str]:
    """Of the last generation that was retired by the period. `encrypt` contacts no one, and so cannot have known."""
    for generation in reversed(home.lineage.generations):
        if generation.retired_from is not None and (period is None or period >= generation.retired_from):
            fact = (
                f"generation {generation.number} is retired from period {generation.retired_from}, and the sender "
                "may still have its params.pub"
            )
            is_held = any(key.generation == generation.number for key in home.holdings().keys)
            if not generation.can_be_served or not is_held:
                return [f"{fact}; then it must be sent again, with the new one"]
            slots = home.slots_with(period) if period else ()
            if any(generation_of(slot) == generation.number for slot in slots):
                continue  # It has been served.
            return [f"{fact}; then `keytide publish --period {period or 'N'}` on the authority gives the key"]
    return []


class Explainer:
    """Says why nothing opens a message. Reading the status costs as much as trying a key, so it is kept for the rest
    of the second, unless the home changes."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._last: tuple[object, HomeStatus] | None = None

    def explain(self, messages: Sequence[Message], now: float, within: range) -> str:
        stamp, last = (self._home.database.stamp(), int(now)), self._last
        if last is None or last[0] != stamp:
            last = self._last = (stamp, read_status(self._home, now))
        return _why_nothing_opens(self._home, last[1], messages, within)


def _describe_shown(home: Home, status: HomeStatus, period: int) -> str:
    schedule = home.lineage.base.schedule
    if home.nodes(period):
        others = "name or authority" if status.generation == 1 else "name, authority or generation"
        return f"it is for period {period}, whose key is held: so it is for another {others}"
    if period > status.current_period:
        return f"it is for period {period}, which begins at {format_time(schedule.start(period))}"
    return f"it is for {schedule.describe(period)}, for which no key is held"


def _holds_only_the_newest(home: Home, status: HomeStatus) -> bool:
    if status.keep or sum(map(len, status.periods)) != 1:
        return False
    return status.periods[0].start > home.lineage.generations[status.generation - 1].first_period


def _why_nothing_opens(home: Home, status: HomeStatus, messages: Sequence[Message], within: range) -> str:
    whom = quoted(status.name) + (f" and its {counted(len(status.groups), 'group')}" if status.groups else "")
    shown = sorted({message.shown_period for message in messages if message.shown_period is not None})
    hidden = any(message.shown_period is None for message in messages)
    facts = [_describe_shown(home, status, period) for period in shown[:3]]
    if hidden and status.periods:
        facts.append(_describe_search(status.periods, within))
    if hidden and _holds_only_the_newest(home, status):
        facts.append("only the newest period is held, as after `join`; `keytide subscribe --once` fetches any earlier")
    if hidden and status.gaps:
        facts.append(describe_gaps(status.gaps))
    if status.generation > 1:
        facts += _describe_retirement(home, None if hidden else max(shown))
    if status.keep:
        facts.append(f"this home keeps only the last {format_duration(status.keep)}; see `subscribe --keep`")
    facts += filter(None, (status.clock_fault, status.rotation_fault))
    if status.revoked_from is not None:
        facts.append(f"this key is {describe_revocation(home)}")
    elif status.starts_with is not None:
        facts.append(describe_start(home, status.starts_with))
    elif (status.newest_period or 0) < status.current_period:
        facts.append(f"the current period, {status.current_period}, is not held yet; run `keytide subscribe`")
    return "\n  ".join([f"no held key opens it, for {whom}", *facts])
