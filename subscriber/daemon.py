"""`keytide subscribe`: follows the updates, serves the socket, runs the hooks, and says what happens."""

import asyncio
import logging
import os
import socket
import time
from contextlib import aclosing, suppress

from keytide.bus.retry import Retry
from keytide.subscriber.follower import follow
from keytide.subscriber.hooks import Hooks
from keytide.subscriber.keyring import Keyring
from keytide.subscriber.socket_server import serving
from keytide.subscriber.status import describe_gaps, read_status

log = logging.getLogger("keytide.subscriber")


def _notify_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
            connection.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


async def _report(keyring: Keyring, news: asyncio.Event) -> None:
    home, retry = keyring.home, Retry(log)
    said: tuple[int | None, int | None] = (None, None)
    gaps: list[range] = []
    jumped = True
    async with aclosing(follow(keyring)) as steps:
        async for done in steps:
            async with retry():
                newest, revoked_from = home.newest(), home.revoked_from(home.current.leaf)
                if (newest, revoked_from) != said:
                    if revoked_from is None:
                        log.info("have the key for period %s", newest, extra={"period": newest})
                    elif revoked_from != said[1]:
                        log.warning("this key is revoked from period %d", revoked_from, extra={"period": revoked_from})
                    jumped = jumped or newest != (said[0] or 0) + 1
                    said = (newest, revoked_from)
                    news.set()
                # Listing the gaps reads every period, so it is done only when there can be a new one.
                if done and jumped:
                    jumped, found = False, read_status(home, time.time()).gaps
                    if found and found != gaps:
                        log.warning("%s", describe_gaps(gaps := found))


async def _run_hooks(keyring: Keyring, hooks: Hooks, news: asyncio.Event) -> None:
    """Apart from the follower, so that a slow command keeps no key waiting."""
    retry = Retry(log)
    while await news.wait():
        news.clear()
        async with retry():
            await hooks.run_due(keyring.home)


async def run_daemon(keyring: Keyring, hooks: Hooks) -> None:
    """Runs until it is cancelled. It is ready as soon as it can decrypt, even if the bus is down."""
    news = asyncio.Event()
    with keyring.home.exclusive("subscribe"):
        async with serving(keyring), asyncio.TaskGroup() as tasks:
            log.info("following %s for leaf %d", keyring.home.bus, keyring.home.current.leaf)
            _notify_systemd("READY=1")
            tasks.create_task(_report(keyring, news))
            tasks.create_task(_run_hooks(keyring, hooks, news))
