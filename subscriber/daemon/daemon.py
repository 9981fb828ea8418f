"""`keytide subscribe`: follows the updates, serves the socket, runs the hooks, and says what happens."""

import asyncio
import logging
import os
import socket
import time
from contextlib import AbstractAsyncContextManager, aclosing, nullcontext, suppress

from keytide.reporting.text import redacted
from keytide.runtime.retry import Retry
from keytide.subscriber.daemon.hooks import Hooks
from keytide.subscriber.daemon.socket_server import serving
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.keyring import Keyring
from keytide.subscriber.home.layout import only_one
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.status import describe_gaps, describe_revocation, describe_rotation_fault
from keytide.subscriber.mail.forgetting import Forgetting
from keytide.subscriber.updates.follower import follow
from keytide.subscriber.updates.source import Reach

log = logging.getLogger("keytide.subscriber")

_EXACT_WITHIN = 15


def _notify_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
            connection.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


def _faults(home: Home) -> list[str]:
    missed = home.notes.get(Note.MISSED_MAIL)
    return list(filter(None, (describe_rotation_fault(home), f"mail was missed, at {missed!s}" if missed else None)))


async def _report(keyring: Keyring, news: asyncio.Event, caught_up: asyncio.Event) -> None:
    home, retry = keyring.home, Retry(log)
    said_newest: int | None = None
    said_revoked: int | None = None
    said_gaps: list[range] = []
    said_faults: list[str] = []
    may_have_gaps, forgetting = True, Forgetting(keyring)
    async with aclosing(follow(keyring)) as steps:
        async for reach in steps:
            if reach is not Reach.ALL:
                caught_up.clear()
            elif not caught_up.is_set():
                caught_up.set()
                news.set()
            async with retry():
                newest, revoked_from = home.newest(), home.holdings().revoked_from
                if (newest, revoked_from) != (said_newest, said_revoked):
                    if revoked_from is None:
                        log.info("have the key for period %s", newest, extra={"period": newest})
                    elif revoked_from != said_revoked:
                        log.warning("this key is %s", describe_revocation(home), extra={"period": revoked_from})
                    may_have_gaps = may_have_gaps or newest != (said_newest or 0) + 1
                    said_newest, said_revoked = newest, revoked_from
                    news.set()
                # Listing the gaps reads every period, so it is done only when there can be a new one.
                if reach is Reach.ALL and may_have_gaps:
                    may_have_gaps, gaps = False, home.gaps()
                    if gaps and gaps != said_gaps:
                        log.warning("%s", describe_gaps(gaps))
                        news.set()
                    said_gaps = gaps
                if (faults := _faults(home)) != said_faults:
                    for fault in (each for each in faults if each not in said_faults):
                        log.warning("%s", fault)
                    said_faults = faults
                    news.set()
                if reach is Reach.ALL:
                    await forgetting.try_if_due()


async def _wait_for_exact_revocation(home: Home) -> None:
    """After downtime the current period comes first, and the one in which the key expired a little later."""
    deadline = time.monotonic() + _EXACT_WITHIN
    while home.holdings().revoked_from is not None and not home.is_revocation_exact() and time.monotonic() < deadline:
        await asyncio.sleep(0.2)


async def _run_hooks(home: Home, hooks: Hooks, news: asyncio.Event, caught_up: asyncio.Event) -> None:
    """Apart from the follower, so that a slow command keeps no key waiting."""
    retry = Retry(log, longest=60)
    while await news.wait():
        news.clear()
        async with retry():
            await _wait_for_exact_revocation(home)
            await hooks.run_due(home, is_caught_up=caught_up.is_set())
        if retry.fault:
            news.set()


def _monitoring(home: Home, listen: str | None) -> AbstractAsyncContextManager[object]:
    """The HTTP server is loaded only on request, to keep a daemon small."""
    if listen is None:
        return nullcontext()
    from keytide.network.listener import listening
    from keytide.subscriber.daemon.monitor import routes

    return listening(routes(home), listen)


async def run_daemon(keyring: Keyring, hooks: Hooks, listen: str | None) -> None:
    """Runs until it is cancelled. It is ready as soon as it can decrypt, even if the bus is down."""
    news, caught_up = asyncio.Event(), asyncio.Event()
    with only_one("subscribe", keyring.home.database):
        async with serving(keyring), _monitoring(keyring.home, listen), asyncio.TaskGroup() as tasks:
            log.info("following %s for leaf %d", redacted(keyring.home.bus), keyring.home.current.leaf)
            _notify_systemd("READY=1")
            tasks.create_task(_report(keyring, news, caught_up))
            tasks.create_task(_run_hooks(keyring.home, hooks, news, caught_up))
