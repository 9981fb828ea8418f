"""Gets a signer the newest update: by waiting for the home's daemon, or else by itself."""

import asyncio
import time
from collections.abc import Callable
from contextlib import aclosing

from keytide.reporting.errors import UnavailableError
from keytide.runtime.loops import run_blocking
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.follower import follow

_FOR_OLDER_ONES = 1
"""Seconds. A home that is far behind gets the rest of its updates some other time."""


async def _fetch(keyring: Keyring, is_enough: Callable[[], bool], seconds: float) -> None:
    started = time.monotonic()
    async with asyncio.timeout(seconds), aclosing(follow(keyring, once=True)) as steps:
        async for _ in steps:
            if time.monotonic() - started > _FOR_OLDER_ONES and is_enough():
                return


def fetch_once(keyring: Keyring, is_enough: Callable[[], bool], seconds: float) -> str | None:
    """Returns what went wrong, if anything did."""
    try:
        run_blocking(_fetch(keyring, is_enough, seconds))
    except UnavailableError as error:
        return str(error)
    except TimeoutError:
        return f"the bus gave no update within {seconds:g} s"
    return None
