"""Revocations as they happen, for gateways that should not wait for the period's end."""

import logging
from collections.abc import AsyncGenerator
from contextlib import suppress
from pathlib import Path

from keytide.bus.base import BusRecord, OutOfRangeError
from keytide.bus.cursor import Cursor, read_on
from keytide.bus.opening import open_bus
from keytide.runtime.retry import Retry
from keytide.schemas.commands import RevocationEvent
from keytide.schemas.parameters import Parameters
from keytide.schemas.topics import Topics
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.watch")


async def watch(
    params: StrPath | Parameters,
    bus: StrPath,
    *,
    history: bool = True,
    follow: bool = True,
    directory: Path | None = None,
) -> AsyncGenerator[RevocationEvent, None]:
    """Signed events, oldest first. A repeat, or one that would put a revocation off, is dropped.

    `history=False` skips what happened before the call, and `follow=False` stops at the end.
    """
    parameters = params if isinstance(params, Parameters) else Parameters.load(params)
    topic, source, retry = Topics(parameters).events, open_bus(bus, directory), Retry(log, enabled=follow)
    cursor, placed = Cursor(), history
    known: dict[int, int] = {}
    try:
        while True:
            records: list[BusRecord] = []
            async with retry():
                if not placed:
                    with suppress(OutOfRangeError):
                        for record in await source.read(topic, 0, (await source.bounds(topic, 0)).stop - 1):
                            cursor = cursor.after(record)
                            break
                    placed = True
                records, _ = await read_on(source, topic, cursor, 10 * follow)
            for record in records:
                cursor = cursor.after(record)
                event = RevocationEvent.genuine(record.value, parameters)
                if event and event.effective_period < known.get(event.leaf, event.effective_period + 1):
                    known[event.leaf] = event.effective_period
                    yield event
            if not records and not follow:
                return
    finally:
        await source.close()
