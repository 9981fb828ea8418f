"""Seals what is due, then turns each sealed period into signed chunks on the bus.

An update depends only on the seed and on what was sealed. So publishing twice, or from two
workers at once, writes the same bytes, and a crash at any point costs only work.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice

from keytide.authority.chunking import Ahead, make_chunks
from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.journal.ledger import behind
from keytide.authority.journal.recovery import UncheckedJump
from keytide.authority.master import Master
from keytide.authority.masters import lacking
from keytide.authority.registry.contract import Head, Snapshot
from keytide.authority.rules import check_jump
from keytide.reporting.errors import RefusedError, UnavailableError
from keytide.reporting.text import byte_size, counted
from keytide.schemas.parameters import Parameters
from keytide.schemas.records import Record

log = logging.getLogger("keytide.publisher")

_SEND_CHUNKS = 48
_HISTORY = 120


@dataclass(frozen=True)
class Update:
    period: int
    nodes: int
    size: int
    lag_ms: int
    """From the period's start until the bus had all of it."""
    generations: tuple[tuple[int, int, int], ...] = ()
    """The number, nodes and size of each, once there is more than the first."""


@dataclass(frozen=True)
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


@dataclass(frozen=True)
class Share:
    """What one generation adds to an update."""

    nodes: int
    size: int


class Publisher:
    def __init__(self, bus_copy: BusCopy) -> None:
        self._bus_copy = bus_copy
        self._ledger = bus_copy.ledger
        self._parameters = bus_copy.ledger.parameters
        self._ahead = Ahead()
        self._partly_out: tuple[int, dict[int, Share]] = (-1, {})
        self.stopping = threading.Event()

    def _current(self) -> int:
        return self._parameters.schedule.period_at(self._ledger.clock())

    def progress(self) -> Progress:
        """A registry that was restored does not know what went out, so all that the bus would keep goes again."""
        kept = (self._bus_copy.topics.updates.retention or 0) // self._parameters.period_length
        return self._ledger.read_mark(Progress) or Progress(
            max(self._parameters.first_period, self._ledger.head().unsealed - kept)
        )

    def publish_due(self, actor: str, *, accept_jump: bool = False, yield_to_next: bool = False) -> Iterator[Update]:
        """The current period first, then any that were missed. A worker passes `yield_to_next`."""
        progress = self.progress()
        self._bus_copy.sync(accept_jump=accept_jump)
        max_jump = None if accept_jump else self._bus_copy.max_jump
        self._settle_jump(max_jump)
        # Seal first: a second cover for this period would readmit a revoked leaf.
        current, _ = self._ledger.change(actor, lambda draft: draft.seal(max_jump))
        if current < self._parameters.first_period:
            return
        if current >= progress.next or not self._bus_copy.bounds(self._bus_copy.topics.updates):
            update = self._publish(current)
            self._ledger.write_mark(progress := progress.after(update))
            yield update
            self._expire(current)
        for period in range(progress.backlog_start, min(progress.backlog_stop, current + 1)):
            update = self._publish(period)
            self._ledger.write_mark(progress := progress.after(update))
            yield update
            if yield_to_next and self._current() != current:
                return

    def _expire(self, current: int) -> None:
        """By the newest sealed period, which has passed the check on jumps."""
        bus, schedule = self._bus_copy.bus, self._parameters.schedule
        if current + 1 >= self._ledger.head().unsealed:
            bus.run(bus.bus.expire(self._bus_copy.topics.all, schedule.start(current), schedule.start(current + 1)))

    def _settle_jump(self, max_jump: int | None) -> None:
        jump = self._ledger.read_mark(UncheckedJump)
        if jump and jump.due is not None:
            if max_jump is not None:
                check_jump(self._parameters, jump.due, self._ledger.clock(), max_jump)
            self._ledger.write_mark(UncheckedJump(None))

    def publish_again(self, periods: range) -> list[Update]:
        self._bus_copy.sync()
        self._settle_jump(self._bus_copy.max_jump)
        sealed = range(self._parameters.first_period, self._ledger.head().unsealed)
        for period in (*periods[:1], *periods[-1:]):
            if period not in sealed:
                known = f"periods {sealed.start} to {sealed[-1]} are" if sealed else "none is yet"
                raise RefusedError(f"period {period} is not sealed ({known}); `keytide publish` seals what is due")
        return [self._publish(period, retired_too=True) for period in periods]

    def _write(self, master: Master, period: int, snapshot: Snapshot) -> Share:
        ready, revoked = self._ahead.nodes(master, period), snapshot.leaves(master.parameters.generation)
        partitions, nodes, size = range(master.parameters.partitions), 0, 0
        with closing(make_chunks(master, period, snapshot.seal or 0, revoked, partitions, ready)) as chunks:
            while batch := list(islice(chunks, _SEND_CHUNKS)):
                if self.stopping.is_set():
                    raise UnavailableError("the worker is stopping")
                self._bus_copy.append(self._bus_copy.topics.updates, [(made.partition, made.data) for made in batch])
                nodes += sum(made.nodes for made in batch)
                size += sum(len(made.data) for made in batch)
        return Share(nodes, size)

    def _generations_of(self, period: int, *, retired_too: bool = False) -> list[Parameters]:
        """The newest first. A retired one is published only on request, for a sender who never heard of it."""
        return [
            each.parameters
            for each in reversed(self._ledger.generations().lineage.generations)
            if not each.erased
            and (each.has_updates_for(period) or (retired_too and each.first_period <= period and not each.stolen))
        ]

    def _publish(self, period: int, *, retired_too: bool = False) -> Update:
        snapshot = self._ledger.snapshot(period)
        if snapshot.seal is None:
            raise behind(f"the registry has lost the seal of period {period}")
        # Read after the seal, so that it is final for this period.
        generations = self._generations_of(period, retired_too=retired_too)
        # The very state that this update is made from must be the one on the bus.
        self._bus_copy.sync(Head.decode(snapshot.head or b""))
        shares = self._partly_out[1] if self._partly_out[0] == period and not retired_too else {}
        for parameters in generations:
            master = self._bus_copy.masters.find(parameters)
            if master and parameters.generation not in shares:
                shares[parameters.generation] = self._write(master, period, snapshot)
        for parameters in generations:
            if parameters.generation not in shares:
                self._partly_out = (period, shares)  # The others' devices go on, and are not sent theirs again.
                raise lacking(parameters)
        self._partly_out = (-1, {})
        self._ahead.drop(period)
        nodes, size = sum(share.nodes for share in shares.values()), sum(share.size for share in shares.values())
        lag = max(0, int((self._ledger.clock() - self._parameters.schedule.start(period)) * 1000))
        log.info(
            "published period %d: %s, %s", period, counted(nodes, "node"), byte_size(size), extra={"period": period}
        )
        by_generation = tuple((number, share.nodes, share.size) for number, share in sorted(shares.items()))
        return Update(period, nodes, size, lag, () if list(shares) == [1] else by_generation)

    def compute_ahead(self) -> None:
        """Computes the next period's nodes, in memory only, and gives way when that period starts."""
        period = self._current() + 1
        snapshot = self._ledger.snapshot(period)
        for master in filter(None, map(self._bus_copy.masters.find, self._generations_of(period))):
            revoked, partitions = snapshot.leaves(master.parameters.generation), range(master.parameters.partitions)
            self._ahead.compute(
                master, period, revoked, partitions, lambda: self._current() >= period or self.stopping.is_set()
            )
