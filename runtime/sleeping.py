"""Pauses that end when the machine wakes from a suspend. The steady timer stands still during one."""

import asyncio
import time

_LOOK_EVERY = 5


def _lead_of_the_clock() -> float:
    return time.time() - time.monotonic()


async def sleep(seconds: float) -> bool:
    """True if it ended early, since the machine has slept or its clock has been set."""
    lead, end = _lead_of_the_clock(), time.monotonic() + seconds
    while True:
        await asyncio.sleep(min(_LOOK_EVERY, end - time.monotonic()))
        if abs(_lead_of_the_clock() - lead) > _LOOK_EVERY:
            return True
        if time.monotonic() >= end:
            return False
