"""Seals what is due, then turns each sealed period into signed chunks on the bus.

An update depends only on the seed and on what was sealed. So publishing twice, or from two
workers at once, writes the same bytes, and a crash at any point costs only work.
"""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice

from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.journal.ledger import behind
from keytide.authority.journal.recovery import UncheckedJump
from keytide.authority.registry.contract import Head
from keytide.authority.rules import check_jump
from keytide.reporting.errors import RefusedError, UnavailableError
from keytide.reporting.text import byte_size, counted
from keytide.schemas import limits
from keytide.schemas.chunk import Chunk
from keytide.schemas.records import Record
from keytide.scheme.cores import parallel_map

log = logging.getLogger("keytide.publisher")

_AHEAD_BYTES = 256 * limits.MIB
_SEND_CHUNKS = 48
_HISTORY = 120


@dataclass(frozen=True)
class Update:
    period: int
    nodes: int
    size: int
    lag_ms: int
    """From the period's start until the bus had all of it."""


@dataclass(frozen=True)
class Progress(Record):
    """Every period before `next` is published, except those from `backlog_start` up to `backlog_stop`."""

    KIND = "progress"

    next: int
    backlog_start: int = 0
    backlog_stop: int = 0
    history: tuple[tuple[int, int, int, int], ...] = ()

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
        return Progress(
            max(self.next, period + 1), backlog.start, backlog.stop, tuple(sorted(history.values())[-_HISTORY:])
        )


class Publisher:
    def __init__(self, bus_copy: BusCopy) -> None:
        self._bus_copy = bus_copy
        self._ledger = bus_copy.ledger
        self._master = bus_copy.master
        self._parameters = bus_copy.ledger.parameters
        self._ahead: tuple[int, dict[int, bytes]] = (-1, {})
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
        return [self._publish(period) for period in periods]

    def _pieces(self, revoked: Sequence[int]) -> Iterator[tuple[range, list[int]]]:
        """Ranges that tile the tree, each within one partition and with the cover nodes that touch it."""
        tree, layout = self._master.tree, self._parameters.layout
        for leaves in map(layout.leaves, range(layout.partitions)):
            start, nodes = leaves.start, list[int]()
            for node in tree.cover(revoked, leaves):
                if len(nodes) == limits.CHUNK_NODES:
                    stop = tree.leaves(node).start
                    yield range(start, stop), nodes
                    start, nodes = stop, []
                nodes.append(node)
            yield range(start, leaves.stop), nodes

    def _publish(self, period: int) -> Update:
        snapshot = self._ledger.snapshot(period)
        seal, parameters, tree = snapshot.seal, self._parameters, self._master.tree
        if seal is None:
            raise behind(f"the registry has lost the seal of period {period}")
        # The very state that this update is made from must be the one on the bus.
        self._bus_copy.sync(Head.decode(snapshot.head or b""))
        ready = self._ahead[1] if self._ahead[0] == period else {}
        key = self._master.key

        def make(piece: tuple[range, list[int]]) -> tuple[int, bytes, int]:
            leaves, nodes = piece
            missing = [node for node in nodes if node not in ready]
            fresh = key.update_nodes(period, missing) if missing else {}
            pairs = tuple((node, fresh.get(node) or ready[node]) for node in nodes)
            chunk = Chunk(parameters.fingerprint, period, seal, leaves.start, leaves.stop, pairs)
            # A node that spans several partitions is sent in each, and counted in the first.
            count = len(nodes) - (bool(nodes) and tree.leaves(nodes[0]).start < leaves.start)
            return parameters.layout.partition_of(leaves.start), chunk.signed(self._master.signer).encode(), count

        nodes = size = 0
        with closing(parallel_map(make, self._pieces(snapshot.revoked))) as chunks:
            while batch := list(islice(chunks, _SEND_CHUNKS)):
                if self.stopping.is_set():
                    raise UnavailableError("the worker is stopping")
                self._bus_copy.append(
                    self._bus_copy.topics.updates, [(partition, data) for partition, data, _ in batch]
                )
                nodes += sum(count for *_, count in batch)
                size += sum(len(data) for _, data, _ in batch)
        if ready:
            self._ahead = (-1, {})
        lag = max(0, int((self._ledger.clock() - parameters.schedule.start(period)) * 1000))
        log.info(
            "published period %d: %s, %s", period, counted(nodes, "node"), byte_size(size), extra={"period": period}
        )
        return Update(period, nodes, size, lag)

    def compute_ahead(self) -> None:
        """Computes the next period's nodes, in memory only, and gives way when that period starts.

        The seal may yet shut out more leaves. `_publish` takes only the nodes of the sealed cover.
        """
        period, key = self._current() + 1, self._master.key
        ready = self._ahead[1] if self._ahead[0] == period else {}
        self._ahead = (period, ready)
        missing = (node for node in self._master.tree.cover(self._ledger.snapshot(period).revoked) if node not in ready)
        batches = iter(lambda: list(islice(missing, limits.CHUNK_NODES)), [])
        with closing(parallel_map(lambda nodes: key.update_nodes(period, nodes), batches)) as results:
            for nodes in results:
                ready.update(nodes)
                full = len(ready) * key.scheme.node_size > _AHEAD_BYTES
                if full or self._current() >= period or self.stopping.is_set():
                    return
