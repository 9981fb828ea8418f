"""What `keytide serve` does on any bus: publish each period, and answer commands.

The Faust app adds only leadership and a share of the partitions. All work on the registry and the curve
runs in threads, so the event loop stays free for heartbeats and probes.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from keytide.authority.authority import Authority
from keytide.authority.service.command_reader import CommandReader
from keytide.authority.service.generation_watch import GenerationWatch
from keytide.authority.service.relayed import Relayed
from keytide.authority.service.sightings import look
from keytide.authority.service.take_over import TakeOver
from keytide.authority.service.topic_watch import TopicWatch
from keytide.authority.updates.publisher import Publisher
from keytide.reporting.text import counted
from keytide.runtime.retry import Retry

log = logging.getLogger("keytide.worker")

_TICK = 0.5
_PROBE_EVERY = 5


class Worker:
    def __init__(self, authority: Authority) -> None:
        authority.actor = "worker"
        self.authority = authority
        self.is_leader: Callable[[], bool] = lambda: True
        self._all = range(authority.parameters.partitions)
        self.partitions: Sequence[int] = self._all
        """Those of each update that this worker publishes."""
        self._reassigned = asyncio.Event()
        self._take_over = TakeOver()
        # Its own, so that stopping the worker leaves `authority.publish` working.
        self._publisher = Publisher(authority.bus_copy)
        self._schedule = authority.parameters.schedule
        self._publishing = Retry(log, longest=1)
        self.commands = CommandReader(authority, lambda: self.is_leader())
        self.relayed = Relayed(authority, lambda: self.is_leader())
        self.generation_watch = GenerationWatch(authority, lambda: self.is_leader())
        self.topic_watch = TopicWatch(authority)
        self.election_fault: Callable[[], str | None] = lambda: None
        self._probed_at: float | None = None
        self._prepared: tuple[int, bool, Sequence[int]] | None = None
        self._was_leader = False
        self._had: Sequence[int] = ()

    @property
    def fault(self) -> str | None:
        """Why this worker is not ready, in words that are fit for a page with no login."""
        faults = (
            self.generation_watch.fault,
            self._publishing.public_fault,
            self.commands.fault,
            self.election_fault(),
            self.topic_watch.fault,
            self.relayed.fault,
        )
        return next(filter(None, faults), None if self._probed_at else "starting")

    def assign(self, partitions: Sequence[int]) -> None:
        if list(partitions) != list(self.partitions):
            self.partitions = partitions
            self._reassigned.set()

    async def publish_forever(self) -> None:
        clock = self.authority.ledger.clock
        try:
            while True:
                started = self._schedule.period_at(clock())
                self._reassigned.clear()
                async with self._publishing():
                    await asyncio.to_thread(self._tick, self.is_leader(), self.partitions)
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(_TICK, max(0, self._schedule.start(started + 1) - clock()))):
                        await self._reassigned.wait()
        finally:
            self._publisher.stopping.set()

    def _tick(self, leader: bool, own: Sequence[int]) -> None:
        self._log_changes(leader, own)
        self.authority.check_registry()
        is_probe_due, started = self._is_probe_due(), time.monotonic()
        period, awaited = self._schedule.period_at(self.authority.ledger.clock()), self._awaited()
        share = self._all if self._take_over.is_due(awaited, started) else own
        if len(share) > len(own) and awaited is not None:
            log.warning("period %d is overdue, so this worker publishes the other partitions too", awaited)
        # On a probe, publishing finds nothing to do unless the topic has been made anew.
        if share and (awaited is not None or is_probe_due):
            chosen = None if len(share) == len(self._all) else share
            for _ in self._publisher.publish_due(self.authority.actor, yield_to_next=True, partitions=chosen):
                self._probed_at = time.monotonic()
        elif is_probe_due:
            self.authority.bus_copy.sync()
        self._take_over.saw(None if awaited is None else self._awaited(), started, time.monotonic())
        if is_probe_due:
            look(self.authority.ledger)
            self.authority.ledger.check_clock()
            self._probed_at = time.monotonic()
        if own:
            self._compute_ahead_if_due(period + 1, own)

    def _log_changes(self, leader: bool, own: Sequence[int]) -> None:
        if leader != self._was_leader:
            log.info("now the leader" if leader else "now a standby")
        if own != self._had and (own or self._had):
            log.info("now publishing %d of %s", len(own), counted(len(self._all), "partition"))
        self._was_leader, self._had = leader, own

    def _is_probe_due(self) -> bool:
        """A worker with nothing to publish still tries the bus now and then, so that "ready" means that it is."""
        if self._publishing.fault or self._probed_at is None:
            return True
        return time.monotonic() - self._probed_at > _PROBE_EVERY

    def _awaited(self) -> int | None:
        """The oldest period that has begun and is not whole."""
        progress = self._publisher.progress()
        if progress.backlog:
            return progress.backlog_start
        return progress.next if self.authority.ledger.clock() >= self._schedule.start(progress.next) else None

    def _compute_ahead_if_due(self, following: int, own: Sequence[int]) -> None:
        """Once after publishing, and once more near the period's end, for the revocations that came in between."""
        left = self._schedule.start(following) - self.authority.ledger.clock()
        if left <= 0:
            return  # That period has begun meanwhile, and comes first.
        is_near_the_end = left < max(1.5, self._schedule.length / 10)
        if (following, is_near_the_end, own) != self._prepared:
            self._prepared = (following, is_near_the_end, own)
            self._publisher.compute_ahead(own, self._reassigned.is_set)
