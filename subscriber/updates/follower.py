"""Keeps a home up to date: one source for each key that is followed, on the home's bus or relay."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Iterator
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass

from keytide.bus.address import is_relay
from keytide.bus.opening import open_feed
from keytide.runtime.retry import Retry
from keytide.schemas.rotation.links import Link
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.notes import Note
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.bus_source import BusSource, RotationSource
from keytide.subscriber.updates.mending import check_updates
from keytide.subscriber.updates.rotations import Rotations
from keytide.subscriber.updates.source import Reach, Source

log = logging.getLogger("keytide.subscriber")

_WAIT = 20
_LOOK_EVERY = 2


@dataclass(frozen=True)
class Assignment:
    """What a home follows. Another process may change it at any time."""

    slots: tuple[int, ...]
    bus: str
    keep: int | None
    links: tuple[Link, ...]
    update_round: int
    mail_round: int
    is_metered: bool

    @classmethod
    def of(cls, home: Home) -> "Assignment":
        rounds = home.notes.number(Note.UPDATE_ROUND), home.notes.number(Note.MAIL_ROUND)
        return cls(home.holdings().followed, home.bus, home.keep, home.lineage.links, *rounds, home.choices.is_metered)


def _open_sources(keyring: Keyring, assignment: Assignment) -> Iterator[Source]:
    """The current key's comes first."""
    if is_relay(assignment.bus):
        from keytide.subscriber.updates.http_source import HttpSource

        yield HttpSource(keyring, assignment.slots, assignment.bus)
        return
    feed = open_feed(assignment.bus, keyring.parameters, keyring.home.path)
    rotations = Rotations(keyring, feed)
    for slot in assignment.slots:
        yield BusSource(keyring, slot, assignment.bus, rotations)
    yield RotationSource(feed, rotations)


class _Follower:
    """Runs one source's steps in the background, one at a time."""

    def __init__(self, source: Source, *, once: bool) -> None:
        self._source, self._once = source, once
        self._retry = Retry(log, enabled=not once)
        self.reach = Reach.NOT_THE_NEWEST_YET
        self.task: asyncio.Task[None] | None = asyncio.create_task(self._step())

    async def _step(self) -> None:
        reach = Reach.NOT_THE_NEWEST_YET
        async with self._retry():
            reach = await self._source.step(0 if self._once else _WAIT)
        self.reach = reach

    def go_on(self) -> None:
        if self.task and self.task.done():
            self.task.result()
            is_finished = self._once and self.reach is Reach.ALL
            self.task = None if is_finished else asyncio.create_task(self._step())

    async def close(self) -> None:
        if self.task:
            self.task.cancel()
            await asyncio.gather(self.task, return_exceptions=True)
        await self._source.close()


async def follow(keyring: Keyring, *, once: bool = False) -> AsyncGenerator[Reach, None]:
    """Yields after each step, once the current key has its newest update.

    With `once` it ends when all is fetched, and faults are raised. Otherwise it retries for ever, and
    moves over to a key or a bus that the home is given meanwhile.
    """
    home, retry = keyring.home, Retry(log, enabled=not once)
    async with retry():
        await asyncio.to_thread(check_updates, keyring)
    wanted = Assignment.of(home)
    while True:
        async with AsyncExitStack() as stack:
            assignment, followers = wanted, []
            for source in _open_sources(keyring, assignment):
                followers.append(_Follower(source, once=once))
                stack.push_async_callback(followers[-1].close)
            while wanted == assignment:
                tasks = [follower.task for follower in followers if follower.task]
                if not tasks:
                    return
                ended, _ = await asyncio.wait(tasks, timeout=_LOOK_EVERY, return_when=asyncio.FIRST_COMPLETED)
                if ended and followers[0].reach >= Reach.THE_NEWEST:
                    async with retry():
                        home.choices.confirm_bus(assignment.bus)
                    yield Reach.ALL if all(each.reach is Reach.ALL for each in followers) else Reach.THE_NEWEST
                for follower in followers:
                    follower.go_on()
                async with retry():
                    wanted = Assignment.of(home)


async def keep_up(keyring: Keyring, *, once: bool = False) -> None:
    async with aclosing(follow(keyring, once=once)) as steps:
        async for _ in steps:
            pass


async def fetch_the_newest(keyring: Keyring) -> None:
    """The current key's newest update, and no earlier one."""
    async with aclosing(follow(keyring, once=True)) as steps:
        await anext(steps, None)
