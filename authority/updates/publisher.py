"""Seals what is due, then turns each sealed period into signed chunks on the bus.

An update depends only on the seed and on what was sealed. So publishing twice, or from two
workers at once, writes the same bytes, and a crash at any point costs only work.

Workers may share an update by its partitions. Each notes in the registry which it has written, and
whoever finds them all there counts the period as published.
"""

import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import islice

from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.journal.ledger import behind
from keytide.authority.journal.replaying import UncheckedJump
from keytide.authority.keys.key_ring import lacking
from keytide.authority.keys.master_key import Master
from keytide.authority.registry.contract import Head, Snapshot
from keytide.authority.rules import check_jump
from keytide.authority.updates.chunking import Ahead, make_chunks
from keytide.authority.updates.progress import Amount, Part, Parts, PartsOut, Progress, Update, total, whole_update
from keytide.reporting.errors import RefusedError, UnavailableError
from keytide.reporting.text import byte_size, counted
from keytide.schemas.parameters import Parameters

log = logging.getLogger("keytide.publisher")

_SEND_CHUNKS = 48
_MOST_AWAITED = 8
"""How many missed periods a worker may be ahead of the slowest."""


def _log_whole(update: Update) -> None:
    nodes, size = counted(update.nodes, "node"), byte_size(update.size)
    log.info("published period %d: %s, %s", update.period, nodes, size, extra={"period": update.period})


def _parts_of(generations: list[Parameters], partitions: Sequence[int]) -> list[Part]:
    return [Part(parameters.generation, partition) for parameters in generations for partition in partitions]


def _require_keys(generations: list[Parameters], wanted: list[Part], written: Parts) -> None:
    """It comes after the writing, so that the devices of the other generations go on."""
    unwritten = {part.generation for part in wanted if part not in written}
    for parameters in generations:
        if parameters.generation in unwritten:
            raise lacking(parameters)


class Publisher:
    def __init__(self, bus_copy: BusCopy) -> None:
        self._bus_copy = bus_copy
        self._ledger = bus_copy.ledger
        self._parameters = bus_copy.ledger.parameters
        self._ahead = Ahead()
        self._all = range(self._parameters.partitions)
        self.stopping = threading.Event()

    def _current(self) -> int:
        return self._parameters.schedule.period_at(self._ledger.clock())

    def progress(self) -> Progress:
        """A registry that was restored does not know what went out, so all that the bus would keep goes again."""
        kept = (self._bus_copy.topics.updates.retention or 0) // self._parameters.period_length
        return self._ledger.read_mark(Progress) or Progress(
            max(self._parameters.first_period, self._ledger.head().unsealed - kept)
        )

    def publish_due(
        self,
        actor: str,
        *,
        accept_jump: bool = False,
        yield_to_next: bool = False,
        partitions: Sequence[int] | None = None,
    ) -> Iterator[Update]:
        """The current period first, then any that were missed. Yields each update that it has made whole.

        A worker passes `yield_to_next`, and its `partitions` if it shares the work.
        """
        own, progress = partitions or self._all, self.progress()
        self._bus_copy.sync(accept_jump=accept_jump)
        if partitions and not self._ledger.read_mark(Progress):
            self._ledger.write_mark(progress)  # So that all workers start from the same period.
        max_jump = None if accept_jump else self._bus_copy.max_jump
        self._settle_jump(max_jump)
        # Seal first: a second cover for this period would readmit a revoked leaf.
        current, _ = self._ledger.change(actor, lambda draft: draft.seal(max_jump))
        if current < self._parameters.first_period:
            return
        update = None
        if current >= progress.next:
            update = self._publish_share(current, own, progress)
        elif not self._bus_copy.bounds(self._bus_copy.topics.updates, own[0]):
            update = self._publish(current)  # The topic has been made anew.
        if update:
            progress = self._count(update, progress)
            yield update
            self._expire(current)
        yield from self._publish_missed(current, own, progress, yield_to_next=yield_to_next)

    def _publish_missed(
        self, current: int, own: Sequence[int], progress: Progress, *, yield_to_next: bool
    ) -> Iterator[Update]:
        """`Progress` takes them in order, so one that waits for another worker holds up the count of the rest."""
        awaited = 0
        for period in progress.missed(current):
            progress = self._ledger.read_mark(Progress) or progress
            if not progress.lacks(period):
                continue
            update = self._publish_share(period, own, progress, must_note=awaited > 0)
            if update and not awaited:
                progress = self._count(update, progress)
                yield update
            else:
                awaited += 1
            if awaited == _MOST_AWAITED or (yield_to_next and self._current() != current):
                return

    def _count(self, update: Update, before: Progress) -> Progress:
        progress = (self._ledger.read_mark(Progress) or before).after(update)
        self._ledger.write_mark(progress)
        _log_whole(update)
        return progress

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
        updates = []
        for period in periods:
            updates.append(self._publish(period, retired_too=True))
            _log_whole(updates[-1])
        return updates

    def _write(self, master: Master, period: int, snapshot: Snapshot, partitions: Sequence[int]) -> Parts:
        generation = master.parameters.generation
        ready, revoked = self._ahead.nodes(master, period), snapshot.leaves(generation)
        parts: Parts = defaultdict(Amount)
        with closing(make_chunks(master, period, snapshot.seal or 0, revoked, partitions, ready)) as chunks:
            while batch := list(islice(chunks, _SEND_CHUNKS)):
                if self.stopping.is_set():
                    raise UnavailableError("the worker is stopping")
                self._bus_copy.append(self._bus_copy.topics.updates, [(made.partition, made.data) for made in batch])
                for made in batch:
                    parts[Part(generation, made.partition)] += Amount(made.nodes, len(made.data))
        return dict(parts)

    def _generations_of(self, period: int, *, retired_too: bool = False) -> list[Parameters]:
        """The newest first. A retired one is published only on request, for a sender who never heard of it.

        The answer is final once the period is sealed.
        """
        return [
            each.parameters
            for each in reversed(self._ledger.generations().lineage.generations)
            if not each.erased
            and (each.has_updates_for(period) or (retired_too and each.first_period <= period and not each.stolen))
        ]

    def _write_parts(self, period: int, generations: list[Parameters], wanted: list[Part]) -> Parts:
        """Of the generations whose master key is here. The period is sealed."""
        snapshot = self._ledger.snapshot(period)
        if snapshot.seal is None:
            raise behind(f"the registry has lost the seal of period {period}")
        # The very state that this update is made from must be the one on the bus.
        self._bus_copy.sync(Head.decode(snapshot.head or b""))
        written: Parts = {}
        for master in filter(None, map(self._bus_copy.masters.find, generations)):
            if partitions := [part.partition for part in wanted if part.generation == master.parameters.generation]:
                written |= self._write(master, period, snapshot, partitions)
        self._ahead.drop(period)
        return written

    def _publish(self, period: int, *, retired_too: bool = False) -> Update:
        """The whole of a sealed period, whatever is out already."""
        generations = self._generations_of(period, retired_too=retired_too)
        wanted = _parts_of(generations, self._all)
        written = self._write_parts(period, generations, wanted)
        _require_keys(generations, wanted, written)
        return whole_update(period, written, self._lag_ms(period))

    def _publish_share(
        self, period: int, own: Sequence[int], progress: Progress, *, must_note: bool = False
    ) -> Update | None:
        """Writes what is not yet out of these partitions of a sealed period. None if others are still to come."""
        generations = self._generations_of(period)
        whole, out = _parts_of(generations, self._all), self._parts_out(period)
        if wanted := [part for part in _parts_of(generations, own) if part not in out]:
            written = self._write_parts(period, generations, wanted)
            out |= written
            if written and (must_note or any(part not in out for part in whole)):
                self._note(period, own, written, progress)
                out |= self._parts_out(period)  # Of two workers that end together, at least one sees the other's.
            _require_keys(generations, wanted, written)
        if any(part not in out for part in whole):
            return None
        return whole_update(period, {part: out[part] for part in whole}, self._lag_ms(period))

    def _parts_out(self, period: int) -> Parts:
        notes = self._ledger.read_marks(PartsOut, self._all)
        return {part: amount for note in notes for part, amount in note.of(period).items()}

    def _note(self, period: int, own: Sequence[int], written: Parts, progress: Progress) -> None:
        """A worker's note goes by its first partition, which no other worker has for long."""
        stored = next(iter(self._ledger.read_marks(PartsOut, own[:1])), PartsOut())
        self._ledger.write_mark(stored.with_parts(period, written, progress), own[0])
        share = f"{len({part.partition for part in written})} of {counted(len(self._all), 'partition')}"
        size = byte_size(total(written.values()).size)
        log.info("wrote %s of period %d: %s", share, period, size, extra={"period": period})

    def _lag_ms(self, period: int) -> int:
        return max(0, int((self._ledger.clock() - self._parameters.schedule.start(period)) * 1000))

    def compute_ahead(
        self, partitions: Sequence[int] | None = None, is_outdated: Callable[[], bool] = lambda: False
    ) -> None:
        """Computes the next period's nodes, in memory only, and gives way when that period starts."""
        period = self._current() + 1
        snapshot = self._ledger.snapshot(period)

        def should_stop() -> bool:
            return self._current() >= period or self.stopping.is_set() or is_outdated()

        for master in filter(None, map(self._bus_copy.masters.find, self._generations_of(period))):
            revoked = snapshot.leaves(master.parameters.generation)
            self._ahead.compute(master, period, revoked, partitions or self._all, should_stop)
