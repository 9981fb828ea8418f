"""Keeps slow and idle clients from using up a server's connections or its memory.

aiohttp has no bound on either, and no time-out for a request that never ends. So each connection passes through here.
"""

import asyncio
import resource
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import cast

from keytide.schemas import limits

_REQUEST_WITHIN = 15
_IDLE_FOR = limits.HTTP_WAIT + 15
_BUFFERED_BYTES = 32 * limits.MIB
_SPARE_DESCRIPTORS = 300
_SMALLEST_PIECE, _LARGEST_PIECE = limits.KIB, 64 * limits.KIB


class Connection(asyncio.Protocol):
    def __init__(self, guard: "Guard", inner: asyncio.Protocol) -> None:
        self._guard, self._inner = guard, inner
        self.transport: asyncio.Transport
        self.deadline = time.monotonic() + _REQUEST_WITHIN
        self.received = 0
        """Bytes of the request that is under way."""
        self.unsent = 0
        self.is_being_served = False
        self.shared: bytes | None = None
        """An answer that it is being sent, and that others may be sent too."""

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

    def allow(self, size: int, least_rate: int, since: float) -> None:
        """For a transfer that has moved `size` bytes by now. It may neither fall silent nor only trickle."""
        self.deadline = min(time.monotonic() + _IDLE_FOR, since + _IDLE_FOR + size / least_rate)

    async def receive(self, blocks: AsyncIterator[bytes]) -> bytes:
        """A request's body. Raises `TimeoutError` if it falls silent or only trickles."""
        body, started = bytearray(), time.monotonic()
        while True:
            slowest = started + len(body) / limits.HTTP_LEAST_UPLOAD_RATE - time.monotonic()
            async with asyncio.timeout(_REQUEST_WITHIN + min(0, slowest)):
                block = await anext(blocks, None)
            if block is None:
                return bytes(body)
            body += block
            self.allow(len(body), limits.HTTP_LEAST_UPLOAD_RATE, started)

    async def send(self, data: bytes, write: Callable[[memoryview], Awaitable[None]]) -> None:
        """Sends an answer that many may wait for, with no copy of it. `write` returns once its piece has left."""
        sent, started, view = 0, time.monotonic(), memoryview(data)
        self.transport.set_write_buffer_limits(0)
        self._guard.share(self, data)
        try:
            while sent < len(data):
                piece = view[sent : sent + self._guard.piece_size]
                await write(piece)
                sent += len(piece)
                self.allow(sent, limits.HTTP_LEAST_DOWNLOAD_RATE, started)
        finally:
            self._guard.release(self)

    def begin_serving(self) -> None:
        self.is_being_served, self.deadline = True, time.monotonic() + _IDLE_FOR
        self._guard.touch(self)

    def end_serving(self) -> None:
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
        self._sharers: Counter[int] = Counter()
        """By the identity of a shared answer, how many connections hold it. Its bytes count once."""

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
        self._make_room()

    def _make_room(self) -> None:
        if self._buffered > _BUFFERED_BYTES:
            large = [each for each in self._open if each.received + each.unsent > 2 * limits.KIB or each.shared]
            # Dropping one of a crowd frees next to nothing.
            for other in sorted(large, key=lambda each: self._sharers[id(each.shared)] > 1):
                self._drop(other)
                if self._buffered < _BUFFERED_BYTES * 3 // 4:
                    break

    @property
    def piece_size(self) -> int:
        """A piece that a slow client does not take stays in memory. So they shrink as that fills."""
        return max(_SMALLEST_PIECE, min(_LARGEST_PIECE, (_BUFFERED_BYTES // 4 - self._buffered) // 64))

    def share(self, connection: Connection, data: bytes) -> None:
        if connection in self._open:
            connection.shared = data
            self._sharers[id(data)] += 1
            if self._sharers[id(data)] == 1:
                self._buffered += len(data)
                self._make_room()

    def release(self, connection: Connection) -> None:
        data, connection.shared = connection.shared, None
        if data is not None:
            self._sharers[id(data)] -= 1
            if not self._sharers[id(data)]:
                del self._sharers[id(data)]
                self._buffered -= len(data)

    def forget(self, connection: Connection) -> None:
        if connection in self._open:
            del self._open[connection]
            self._buffered -= connection.received + connection.unsent
            self.release(connection)

    def _drop(self, connection: Connection) -> None:
        self.forget(connection)
        connection.transport.abort()

    async def drop_the_overdue(self) -> None:
        while True:
            await asyncio.sleep(1)
            now = time.monotonic()
            for connection in [each for each in self._open if each.deadline < now]:
                self._drop(connection)
