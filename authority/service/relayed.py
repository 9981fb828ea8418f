"""Answers the commands that have come by a relay, and joins.

An authority that uses neither may lack their topics, and the right to make them. That is no fault until it has
a ticket.
"""

import asyncio
import logging
from collections.abc import Callable

from keytide.authority.authority import Authority
from keytide.authority.registry.contract import HAS_TICKETS
from keytide.authority.service.command_reader import CommandReader
from keytide.authority.tickets.offering import offer_joining
from keytide.bus.base import DeniedError, MissingTopicError
from keytide.runtime.retry import Retry
from keytide.schemas.topics import Lane

log = logging.getLogger("keytide.worker")

_LOOK_EVERY = 1
_CHECK_EVERY = 15


class Relayed:
    def __init__(self, authority: Authority, is_leader: Callable[[], bool]) -> None:
        self._authority, self._retry = authority, Retry(log)
        self._readers = [CommandReader(authority, is_leader, lane) for lane in Lane]
        self._has_topics = asyncio.Event()

    @property
    def fault(self) -> str | None:
        faults = (reader.fault for reader in self._readers if self._has_topics.is_set())
        return self._retry.public_fault or next(filter(None, faults), None)

    def _has_tickets(self) -> bool:
        return HAS_TICKETS in self._authority.ledger.head().features

    def _set_up(self, *, has_tickets: bool) -> bool:
        """Whether the topics are there."""
        bus_copy = self._authority.bus_copy
        try:
            if has_tickets:
                offer_joining(bus_copy)
            elif not self._has_topics.is_set():
                bus_copy.bus.run(bus_copy.bus.bus.prepare([bus_copy.topics.relayed, bus_copy.topics.relayed_receipts]))
                bus_copy.bus.bounds(bus_copy.topics.relayed, Lane.TICKETS)
        except (DeniedError, MissingTopicError):
            if has_tickets:
                raise
            return False
        return True

    async def _keep_set_up(self) -> None:
        """At once when the first ticket has come, and from time to time for a bus that is made anew."""
        while True:
            async with self._retry():
                had_tickets = await asyncio.to_thread(self._has_tickets)
                if await asyncio.to_thread(self._set_up, has_tickets=had_tickets):
                    self._has_topics.set()
                self._retry.succeeded()
                for _ in range(_CHECK_EVERY):
                    await asyncio.sleep(_LOOK_EVERY)
                    if not had_tickets and await asyncio.to_thread(self._has_tickets):
                        break

    async def run_forever(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_set_up())
            await self._has_topics.wait()
            for reader in self._readers:
                tasks.create_task(reader.answer_forever())
                tasks.create_task(reader.watch_forever())
