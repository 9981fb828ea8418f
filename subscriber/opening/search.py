"""Which periods to try on a message that hides its own, and in which order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from keytide.schemas import limits
from keytide.schemas.mail.message import Message
from keytide.schemas.periods import Schedule
from keytide.subscriber.home.home import Home

EVERY_PERIOD = range(limits.LAST_SECOND + 1)
Progress = Callable[[int, int], None]
"""Is told how many periods have been tried, and of how many."""


@dataclass(frozen=True)
class Search:
    hints: Sequence[float] = ()
    """Likely times."""
    within: range = EVERY_PERIOD
    """It does not bind a message that shows its period, which takes no search."""
    progress: Progress | None = None


class Order:
    """Outwards from each hint and from the newest period. The likeliest is known without listing the others."""

    def __init__(self, home: Home, schedule: Schedule, messages: Sequence[Message], search: Search) -> None:
        self._home, self._within = home, search.within
        self._shown = [message.shown_period for message in messages if message.shown_period is not None]
        self._newest = home.newest() if len(self._shown) < len(messages) else None
        self._anchors = list(self._shown)
        if self._newest is not None and self._within:
            hinted = map(schedule.period_at, search.hints)
            self._anchors += [self._nearest_allowed(min(period, self._newest)) for period in (*hinted, self._newest)]

    def _nearest_allowed(self, period: int) -> int:
        return min(max(period, self._within[0]), self._within[-1])

    @property
    def likeliest(self) -> int | None:
        return self._anchors[0] if self._anchors else None

    def _allowed(self) -> Iterator[int]:
        """Each once. A set of years of periods would take a megabyte."""
        shown = set(self._shown)
        yield from shown
        if self._newest is not None:
            yield from (period for period in self._home.periods() if period in self._within and period not in shown)

    def _distance(self, period: int) -> int:
        """From the nearest anchor. A tie goes to the earlier anchor."""
        return min(abs(period - anchor) * len(self._anchors) + rank for rank, anchor in enumerate(self._anchors))

    def others(self) -> list[int]:
        return sorted((period for period in self._allowed() if period != self.likeliest), key=self._distance)
