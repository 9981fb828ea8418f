"""What `keytide serve` does on any bus: publish each period, and answer commands.

The Faust app adds only leadership. All work on the registry and the curve
runs in threads, so the event loop stays free for heartbeats and probes.
"""

import asyncio
import logging
import time
from collections.abc import Callable

from keytide.authority.authority import Authority
from keytide.authority.publisher import Publisher
from keytide.authority.service.command_reader import CommandReader
from keytide.authority.service.generation_watch import GenerationWatch
from keytide.authority.service.sightings import look
from keytide.authority.service.topic_watch import TopicWatch
from keytide.runtime.retry import Retry

log = logging.getLogger("keytide.worker")

TAKE_OVER_AFTER = 10
"""Seconds that an update may be overdue before a standby publishes it. A leader can be stuck and yet alive."""
_TICK = 0.5
_PROBE_EVERY = 5


class Worker:
    def __init__(self, authority: Authority) -> None:
        authority.actor = "worker"
        self.authority = authority
        self.is_leader: Callable[[], bool] = lambda: True
        # Its own, so that stopping the worker leaves `authority.publish` working.
        self._publisher = Publisher(authority.bus_copy)
        self._schedule = authority.parameters.schedule
        self._publishing = Retry(log, longest=1)
        self.commands = CommandReader(authority, lambda: self.is_leader())
        self.generation_watch = GenerationWatch(authority, lambda: self.is_leader())
        self.topic_watch = TopicWatch(authority)
        self.election_fault: Callable[[], str | None] = lambda: None
        self._probed_at: float | None = None
        self._prepared: tuple[int, bool] | None = None
        self._was_leader = False

    @property
    def fault(self) -> str | None:
        """Why this worker is not ready, in words that are fit for a page with no login."""
        faults = (
            self.generation_watch.fault,
            self._publishing.public_fault,
            self.commands.fault,
            self.election_fault(),
            self.topic_watch.fault,
        )
        return next(filter(None, faults), None if self._probed_at else "starting")

    async def publish_forever(self) -> None:
        clock = self.authority.ledger.clock
        try:
            while True:
                started = self._schedule.period_at(clock())
                async with self._publishing():
                    await asyncio.to_thread(self._tick, self.is_leader())
                await asyncio.sleep(min(_TICK, max(0, self._schedule.start(started + 1) - clock())))
        finally:
            self._publisher.stopping.set()

    def _tick(self, leader: bool) -> None:
        if leader != self._was_leader:
            log.info("now the leader" if leader else "now a standby")
            self._was_leader = leader
        self.authority.check_registry()
        is_probe_due = self._is_probe_due()
        if self._should_publish(leader, is_probe_due):
            for _ in self._publisher.publish_due(self.authority.actor, yield_to_next=True):
                self._probed_at = time.monotonic()
        elif is_probe_due:
            self.authority.bus_copy.sync()
        if is_probe_due:
            look(self.authority.ledger)
            self.authority.ledger.check_clock()
            self._probed_at = time.monotonic()
        if leader:
            self._compute_ahead_if_due()

    def _is_probe_due(self) -> bool:
        """A worker with nothing to publish still tries the bus now and then, so that "ready" means that it is."""
        if self._publishing.fault or self._probed_at is None:
            return True
        return time.monotonic() - self._probed_at > _PROBE_EVERY

    def _should_publish(self, leader: bool, is_probe_due: bool) -> bool:
        progress = self._publisher.progress()
        overdue = self.authority.ledger.clock() - self._schedule.start(progress.next)
        if not leader:
            return overdue > TAKE_OVER_AFTER
        # On a probe, publishing finds nothing to do unless the topic has been made anew.
        return overdue >= 0 or bool(progress.backlog) or is_probe_due

    def _compute_ahead_if_due(self) -> None:
        """Once after publishing, and once more near the period's end, for the revocations that came in between."""
        now = self.authority.ledger.clock()
        following = self._schedule.period_at(now) + 1
        if following > self._publisher.progress().next:
            return  # A period has begun meanwhile, and comes first.
        is_near_the_end = self._schedule.start(following) - now < max(1.5, self._schedule.length / 10)
        if (following, is_near_the_end) != self._prepared:
            self._prepared = (following, is_near_the_end)
            self._publisher.compute_ahead()
