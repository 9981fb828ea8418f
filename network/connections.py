"""Keeps slow and idle clients from using up a server's connections or its memory.

aiohttp has no bound on either, and no time-out for a request that never ends. So each connection passes through here.
"""

import asyncio
import resource
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

from keytide.schemas import limits

_REQUEST_WITHIN = 15
_IDLE_FOR = limits.HTTP_WAIT + 15
_BUFFERED_BYTES = 32 * limits.MIB
_SPARE_DESCRIPTORS = 300


class Connection(asyncio.Protocol):
    def __init__(self, guard: "Guard", inner: asyncio.Protocol) -> None:
        self._guard, self._inner = guard, inner
        self.transport: asyncio.Transport
        self.deadline = time.monotonic() + _REQUEST_WITHIN
        self.received = 0
        """Bytes of the request that is under way."""
        self.unsent = 0
        self.is_being_served = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._inner.connection_made(transport)
        self._guard.admit(self)

    def data_received(self, data: bytes) -> None:
        if not self.received and not self.is_being_served:
            self.deadline = time.monotonic() + _REQUEST_WITHIN
        self._guard.account(self, self.received + len(data), self.unsent)
        if not self.transport.is_closing():
            self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self._inner.pause_writing()
        self._guard.account(self, self.received, self.transport.get_write_buffer_size())

    def resume_writing(self) -> None:
        self._guard.account(self, self.received, 0)
        self._inner.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._guard.forget(self)
        self._inner.connection_lost(exc)

    @contextmanager
    def serving(self) -> Iterator[None]:
        self.is_being_served, self.deadline = True, time.monotonic() + _IDLE_FOR
        self._guard.touch(self)
        try:
            yield
        finally:
            self.is_being_served, self.deadline = False, time.monotonic() + _IDLE_FOR
            self._guard.account(self, 0, self.unsent)


class Guard:
    def __init__(self, make_protocol: Callable[[], asyncio.Protocol]) -> None:
        self._make_protocol = make_protocol
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._most = min(limits.HTTP_CONNECTIONS, max(descriptors - _SPARE_DESCRIPTORS, descriptors // 2))
        self._open: dict[Connection, None] = {}
        """The one that has gone longest without a request comes first."""
        self._buffered = 0

    def __call__(self) -> Connection:
        return Connection(self, self._make_protocol())

    def __len__(self) -> int:
        return len(self._open)

    def admit(self, connection: Connection) -> None:
        if len(self._open) >= self._most:
            self._drop(next(iter(self._open)))
        self._open[connection] = None

    def touch(self, connection: Connection) -> None:
        if connection in self._open:
            del self._open[connection]
            self._open[connection] = None

    def account(self, connection: Connection, received: int, unsent: int) -> None:
        if connection not in self._open:
            return
        self._buffered += received + unsent - connection.received - connection.unsent
        connection.received, connection.unsent = received, unsent
        if self._buffered > _BUFFERED_BYTES:
            for other in [each for each in self._open if each.received + each.unsent > 2 * limits.KIB]:
                self._drop(other)
                if self._buffered < _BUFFERED_BYTES * 3 // 4:
                    break

    def forget(self, connection: Connection) -> None:
        if connection in self._open:
            del self._open[connection]
            self._buffered -= connection.received + connection.unsent

    def _drop(self, connection: Connection) -> None:
        self.forget(connection)
        connection.transport.abort()

    async def drop_the_overdue(self) -> None:
        while True:
            await asyncio.sleep(1)
            now = time.monotonic()
            for connection in [each for each in self._open if each.deadline < now]:
                self._drop(connection)
