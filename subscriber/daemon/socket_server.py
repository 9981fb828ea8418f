"""The daemon's Unix socket: one request and one reply for each connection, for the owner only."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path

from keytide.reporting.errors import HomeError, InputError, KeytideError, NoKeyError
from keytide.schemas import limits
from keytide.schemas.codec.frames import frame, frame_size
from keytide.schemas.mail.message import Message, Opened
from keytide.storage.outputs import give_to_owner_of
from keytide.subscriber.daemon.socket_client import (
    FRAME_LIMIT,
    GREETING,
    Reply,
    Request,
    Searching,
    socket_path,
)
from keytide.subscriber.home.layout import SOCKET
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.opening.search import Progress, Search

log = logging.getLogger("keytide.subscriber")

PATIENCE = 5
"""Seconds into a period for which a request waits for its update."""
_TRANSFER_TIMEOUT = 10
_REPORT_EVERY = 0.2


def _reporter(writer: asyncio.StreamWriter) -> Progress:
    """For the searching thread. It ends the search once the client has gone."""
    loop, reported_at = asyncio.get_running_loop(), time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal reported_at
        if writer.is_closing():
            raise ConnectionResetError
        if time.monotonic() - reported_at > _REPORT_EVERY:
            reported_at = time.monotonic()
            loop.call_soon_threadsafe(writer.write, frame(Searching(done, total).encode()))

    return report


async def _open(keyring: Keyring, request: Request, writer: asyncio.StreamWriter) -> Opened:
    within = range(request.first_period, request.end_period)
    search = Search(request.hints, within, _reporter(writer) if request.wants_progress else None)
    messages, home, schedule = list(map(Message.decode, request.messages)), keyring.home, keyring.parameters.schedule
    now = time.time()
    current = schedule.period_at(now)
    awaited = not home.is_settled(current) and any(message.shown_period in (None, current) for message in messages)
    try:
        return await asyncio.to_thread(keyring.open, messages, search, now)
    except NoKeyError:
        deadline = time.monotonic() + min(PATIENCE, schedule.start(current) + PATIENCE - time.time())
        while awaited and not home.is_settled(current) and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        if not awaited or not home.is_settled(current):
            raise
    return await asyncio.to_thread(keyring.open, messages, replace(search, hints=[now]), time.time())


async def _reply(keyring: Keyring, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Reply:
    try:
        async with asyncio.timeout(_TRANSFER_TIMEOUT):
            data = await reader.readexactly(frame_size(await reader.readexactly(4), FRAME_LIMIT))
        opened = await _open(keyring, Request.decode(data), writer)
    except HomeError:
        raise  # With no reply the client tries by itself, and finds the same.
    except (InputError, NoKeyError) as error:
        return Reply(error.exit_status, str(error))
    return Reply.of(opened)


def _bind(path: Path) -> socket.socket | None:
    """None on a file system that has no sockets, as a memory card or a shared folder may be."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.unlink(missing_ok=True)
        with socket_path(path.parent) as address:
            listener.bind(address)
        os.chmod(path, 0o600)  # Before it listens, so no one else ever connects.
        give_to_owner_of(path.parent, path)
    except OSError as error:
        listener.close()
        log.warning("cannot make %s (%s), so programs will decrypt by themselves", path, error.strerror)
        return None
    return listener


@asynccontextmanager
async def serving(keyring: Keyring) -> AsyncIterator[None]:
    """The caller holds the home's daemon lock, so a socket that is there is a dead daemon's."""
    turns = asyncio.Semaphore(limits.SOCKET_CLIENTS)

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError, EOFError, KeytideError, asyncio.CancelledError):
                writer.write(bytes([GREETING]))
                async with turns:
                    writer.write(frame((await _reply(keyring, reader, writer)).encode()))
                    writer.transport.set_write_buffer_limits(0)
                    await asyncio.wait_for(writer.drain(), _TRANSFER_TIMEOUT)
        finally:
            writer.transport.abort()

    path = keyring.home.path / SOCKET
    listener = _bind(path)
    if listener is None:
        yield
        return
    server = await asyncio.start_unix_server(serve, sock=listener)
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)
