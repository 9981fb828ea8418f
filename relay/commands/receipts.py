"""The newest receipts of relayed commands, so that each client fetches its own and no other."""

import asyncio
import logging
from collections import OrderedDict, defaultdict
from contextlib import suppress

from keytide.bus.base import Bus
from keytide.bus.cursor import Cursor, read_on
from keytide.bus.desk import believing
from keytide.relay.store import Store
from keytide.runtime.retry import Retry
from keytide.schemas import limits
from keytide.schemas.topics import Topics

log = logging.getLogger("keytide.relay")

_KEPT_BYTES = 32 * limits.MIB
_OVERHEAD = 256
_BEFORE_THE_START = 64
_WAIT = 20


class Receipts:
    def __init__(self, store: Store, bus: Bus) -> None:
        self._store, self._bus, self._topic = store, bus, Topics(store.lineage).relayed_receipts
        self._kept, self._size = OrderedDict[bytes, bytes](), 0
        self._waiting: dict[bytes, set[asyncio.Future[bytes]]] = defaultdict(set)
        self._retry = Retry(log)

    @property
    def is_cut_off(self) -> bool:
        return self._retry.fault is not None

    def _take(self, command_id: bytes, value: bytes) -> None:
        for waiter in self._waiting.get(command_id, ()):
            if not waiter.done():
                waiter.set_result(value)
        self._forget(command_id)
        self._kept[command_id], self._size = value, self._size + len(value) + _OVERHEAD
        while self._size > _KEPT_BYTES:
            self._forget(next(iter(self._kept)))

    def _forget(self, command_id: bytes) -> None:
        if (value := self._kept.pop(command_id, None)) is not None:
            self._size -= len(value) + _OVERHEAD

    async def follow_forever(self) -> None:
        cursor: Cursor | None = None
        while True:
            async with self._retry():
                if cursor is None:
                    held = await self._bus.bounds(self._topic, 0)
                    cursor = Cursor(max(held.start, held.stop - _BEFORE_THE_START))
                    self._retry.succeeded()
                wait = 0 if self.is_cut_off else _WAIT
                records = (await read_on(self._bus, self._topic, cursor, wait)).records
                believe = believing(self._store.lineage)
                for record in records:
                    cursor = cursor.after(record)
                    if receipt := believe(record.value):
                        self._take(receipt.command_id, record.value)

    async def of(self, command_id: bytes, wait: float) -> bytes | None:
        if command_id in self._kept:
            return self._kept[command_id]
        waiter: asyncio.Future[bytes] = asyncio.Future()
        self._waiting[command_id].add(waiter)
        try:
            with suppress(TimeoutError):
                return await asyncio.wait_for(waiter, wait)
            return None
        finally:
            self._waiting[command_id].discard(waiter)
            if not self._waiting[command_id]:
                del self._waiting[command_id]
