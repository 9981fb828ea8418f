"""`keytide subscribe`: follows the updates, serves the socket, runs the hooks, and says what happens."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, aclosing, nullcontext, suppress
from typing import Protocol

from keytide.reporting.text import redacted
from keytide.runtime.retry import Retry
from keytide.subscriber.daemon.hooks import Hooks
from keytide.subscriber.daemon.socket_server import serving
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.layout import only_one
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.status import HomeStatus, describe_gaps, describe_revocation, describe_rotation_fault
from keytide.subscriber.mail.forgetting import Forgetting
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.follower import follow
from keytide.subscriber.updates.source import Reach

log = logging.getLogger("keytide.subscriber")

_EXACT_WITHIN = 15


class Secrets(Protocol):
    """The daemon's work on secrets. A publisher signs, and a signer asks the daemon, so that lies above this."""

    async def restore(self) -> None: ...

    def take_note_of_a_key(self) -> None: ...

    async def run_forever(self) -> None: ...

    def status(self) -> HomeStatus: ...


def _notify_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
            connection.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


def _faults(home: Home) -> list[str]:
    missed = home.notes.get(Note.MISSED_MAIL)
    return list(filter(None, (describe_rotation_fault(home), f"mail was missed, at {missed!s}" if missed else None)))


class _Herald:
    """Logs each change in the home once, and wakes the hooks."""

    def __init__(self, home: Home, on_key: Callable[[], None]) -> None:
        self._home, self._on_key = home, on_key
        self.news = asyncio.Event()
        self.is_caught_up = False
        self._newest: int | None = None
        self._revoked_from: int | None = None
        self._gaps: list[range] = []
        self._faults: list[str] = []
        self._may_have_gaps = True

    def look(self, reach: Reach) -> None:
        if reach is Reach.ALL and not self.is_caught_up:
            self.news.set()
        self.is_caught_up = reach is Reach.ALL
        self._look_at_the_key()
        # Listing the gaps reads every period, so it is done only when there can be a new one.
        if self.is_caught_up and self._may_have_gaps:
            self._look_at_the_gaps()
        self._look_at_the_faults()

    def _look_at_the_key(self) -> None:
        newest, revoked_from = self._home.newest(), self._home.holdings().revoked_from
        if (newest, revoked_from) == (self._newest, self._revoked_from):
            return
        if revoked_from is None:
            log.info("have the key for period %s", newest, extra={"period": newest})
        elif revoked_from != self._revoked_from:
            log.warning("this key is %s", describe_revocation(self._home), extra={"period": revoked_from})
        self._may_have_gaps = self._may_have_gaps or newest != (self._newest or 0) + 1
        self._newest, self._revoked_from = newest, revoked_from
        self._on_key()
        self.news.set()

    def _look_at_the_gaps(self) -> None:
        gaps = self._home.gaps()
        if gaps and gaps != self._gaps:
            log.warning("%s", describe_gaps(gaps))
            self.news.set()
        self._gaps, self._may_have_gaps = gaps, False

    def _look_at_the_faults(self) -> None:
        if (faults := _faults(self._home)) != self._faults:
            for fault in (each for each in faults if each not in self._faults):
                log.warning("%s", fault)
            self._faults = faults
            self.news.set()


async def _follow(keyring: Keyring, herald: _Herald) -> None:
    retry, forgetting = Retry(log), Forgetting(keyring)
    async with aclosing(follow(keyring)) as steps:
        async for reach in steps:
            async with retry():
                herald.look(reach)
                if reach is Reach.ALL:
                    await forgetting.try_if_due()


async def _wait_for_exact_revocation(home: Home) -> None:
    """After downtime the current period comes first, and the one in which the key expired a little later."""
    deadline = time.monotonic() + _EXACT_WITHIN
    while home.holdings().revoked_from is not None and not home.is_revocation_exact() and time.monotonic() < deadline:
        await asyncio.sleep(0.2)


async def _run_hooks(home: Home, hooks: Hooks, herald: _Herald) -> None:
    """Apart from the follower, so that a slow command keeps no key waiting."""
    retry, news = Retry(log, longest=60), herald.news
    while await news.wait():
        news.clear()
        async with retry():
            await _wait_for_exact_revocation(home)
            await hooks.run_due(home, is_caught_up=herald.is_caught_up)
        if retry.fault:
            news.set()


def _monitoring(status: Callable[[], HomeStatus], listen: str | None) -> AbstractAsyncContextManager[object]:
    """The HTTP server is loaded only on request, to keep a daemon small."""
    if listen is None:
        return nullcontext()
    from keytide.network.listener import listening
    from keytide.subscriber.daemon.monitor import routes

    return listening(routes(status), listen)


async def run_daemon(keyring: Keyring, hooks: Hooks, listen: str | None, secrets: Secrets) -> None:
    """Runs until it is cancelled. It is ready as soon as it can decrypt, even if the bus is down."""
    herald = _Herald(keyring.home, secrets.take_note_of_a_key)
    with only_one("subscribe", keyring.home.database):
        async with serving(keyring), _monitoring(secrets.status, listen), asyncio.TaskGroup() as tasks:
            log.info("following %s for leaf %d", redacted(keyring.home.bus), keyring.home.current.leaf)
            await secrets.restore()
            _notify_systemd("READY=1")
            tasks.create_task(_follow(keyring, herald))
            tasks.create_task(_run_hooks(keyring.home, hooks, herald))
            tasks.create_task(secrets.run_forever())
