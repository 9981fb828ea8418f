"""Which updates are on the bus, whole or in part. No I/O.

These records are notes in the registry. Each says only what has been done, so when two workers write over each other,
or a note is lost, some work is done again and nothing is left out.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.records import Record

_HISTORY = 120
_NOTED_ROWS = 64


@frozen
class Update:
    period: int
    nodes: int
    size: int
    lag_ms: int
    """From the period's start until the bus had all of it."""
    generations: tuple[tuple[int, int, int], ...] = ()
    """The number, nodes and size of each, once there is more than the first."""


@frozen
class Progress(Record):
    """Every period before `next` is published, except those from `backlog_start` up to `backlog_stop`."""

    KIND = "progress"
    ADDED_IN_2 = ("generations",)

    next: int
    backlog_start: int = 0
    backlog_stop: int = 0
    history: tuple[tuple[int, int, int, int], ...] = ()
    generations: tuple[tuple[int, int, int], ...] = ()
    """Of the newest update."""

    @property
    def backlog(self) -> range:
        return range(self.backlog_start, self.backlog_stop)

    def lacks(self, period: int) -> bool:
        return period >= self.next or period in self.backlog

    def missed(self, current: int) -> Iterator[int]:
        """The periods other than the current one that have begun and are not whole, oldest first."""
        return chain(range(self.backlog_start, min(self.backlog_stop, current + 1)), range(self.next, current))

    def before(self, unsealed: int) -> "Progress":
        """Without the periods from `unsealed` on, whose seals have been dropped."""
        if self.next <= unsealed:
            return self
        history = tuple(row for row in self.history if row[0] < unsealed)
        return Progress(min(self.backlog_start if self.backlog else unsealed, unsealed), history=history)

    def after(self, update: Update) -> "Progress":
        backlog, period = self.backlog, update.period
        if period > self.next:
            backlog = range(backlog.start if backlog else self.next, period)
        elif period == backlog.start:
            backlog = backlog[1:]
        history = {row[0]: row for row in ((period, update.nodes, update.size, update.lag_ms), *self.history)}
        recent = tuple(sorted(history.values())[-_HISTORY:])
        generations = update.generations if period >= self.next else self.generations
        return Progress(max(self.next, period + 1), backlog.start, backlog.stop, recent, generations)


@frozen
class Part:
    """One partition of one generation's update."""

    generation: int
    partition: int


@frozen
class Amount:
    nodes: int = 0
    size: int = 0

    def __add__(self, other: "Amount") -> "Amount":
        return Amount(self.nodes + other.nodes, self.size + other.size)


Parts = dict[Part, Amount]


@frozen
class PartsOut(Record):
    """What one worker has published of the periods that are not yet whole."""

    KIND = "parts-out"
    MAX_SIZE = 2 * limits.MIB

    rows: tuple[tuple[int, int, tuple[tuple[int, int, int], ...]], ...] = ()
    """A period and a generation, with the number, nodes and size of each partition."""

    def of(self, period: int) -> Parts:
        return {
            Part(generation, partition): Amount(nodes, size)
            for row_period, generation, partitions in self.rows
            if row_period == period
            for partition, nodes, size in partitions
        }

    def with_parts(self, period: int, parts: Parts, progress: Progress) -> "PartsOut":
        """It drops the periods that have become whole."""
        rows = [row for row in self.rows if row[0] != period and progress.lacks(row[0])]
        parts = self.of(period) | parts
        for generation in sorted({part.generation for part in parts}):
            its_own = [(part.partition, parts[part]) for part in parts if part.generation == generation]
            rows.append((period, generation, tuple((number, each.nodes, each.size) for number, each in its_own)))
        return PartsOut(tuple(rows[-_NOTED_ROWS:]))


def total(amounts: Iterable[Amount]) -> Amount:
    return sum(amounts, Amount())


def whole_update(period: int, parts: Parts, lag_ms: int) -> Update:
    numbers = sorted({part.generation for part in parts})
    amounts = {number: total(parts[part] for part in parts if part.generation == number) for number in numbers}
    by_generation = tuple((number, amount.nodes, amount.size) for number, amount in amounts.items())
    whole = total(amounts.values())
    return Update(period, whole.nodes, whole.size, lag_ms, () if numbers == [1] else by_generation)
