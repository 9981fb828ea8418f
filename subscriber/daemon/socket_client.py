"""Asks the daemon to decrypt, over its Unix socket, so that keys stay in one process."""

import os
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from keytide.reporting.errors import InputError, NoKeyError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.frames import frame, read_frame
from keytide.schemas.codec.records import Record, kind_of
from keytide.schemas.mail.message import Opened
from keytide.schemas.names import Recipient
from keytide.schemas.proofs.proof import Proof, Unchecked
from keytide.subscriber.home.layout import SOCKET
from keytide.subscriber.opening.search import EVERY_PERIOD, Progress, Search

FRAME_LIMIT = limits.MESSAGE_SIZE + 4 * limits.KIB
GREETING = 3
"""From 2 on, the daemon reads version 2 of a request. From 3 on, it opens messages that are signed by name."""
_GREETING_TIMEOUT = 2


@frozen(repr=False)
class Request(Record):
    KIND = "request"
    MAX_SIZE = FRAME_LIMIT
    ADDED_IN_2 = ("first_period", "end_period", "wants_progress")

    messages: tuple[bytes, ...]
    hints: tuple[int, ...]
    first_period: int = EVERY_PERIOD.start
    end_period: int = EVERY_PERIOD.stop
    wants_progress: bool = False

    def validate(self) -> None:
        if not 1 <= len(self.messages) <= limits.STANZAS or len(self.hints) > 8:
            raise InputError(f"a request holds 1 to {limits.STANZAS} messages, and at most 8 hints")


@frozen
class Searching(Record):
    """Any number of these come before the reply, if the request wants them."""

    KIND = "searching"

    done: int
    total: int


@frozen(repr=False)
class Reply(Record):
    KIND = "reply"
    MAX_SIZE = FRAME_LIMIT
    ADDED_IN_2 = ("unchecked",)

    status: int
    """0 opened, 1 bad input, 3 no held key opens it."""
    error: str = ""
    plaintext: bytes = b""
    name: str = ""
    is_group: bool = False
    period: int = 0
    signer: str | None = None
    id: str = ""
    unchecked: tuple[bytes, bytes] | None = None
    """The message's proof, and the digest that it must hold for. The client judges it."""

    @classmethod
    def of(cls, opened: Opened) -> Self:
        whom = (opened.recipient.name, opened.recipient.is_group, opened.period)
        unchecked = (opened.unchecked.proof.encode(), opened.unchecked.digest) if opened.unchecked else None
        return cls(0, "", opened.plaintext, *whom, opened.signer, opened.id, unchecked)

    def opened(self) -> Opened:
        recipient = Recipient(self.name, self.is_group)
        unchecked = Unchecked(Proof.decode(self.unchecked[0]), self.unchecked[1]) if self.unchecked else None
        return Opened(self.plaintext, recipient, self.period, self.signer, self.id, unchecked=unchecked)


@contextmanager
def socket_path(home: Path) -> Iterator[str]:
    """A socket's path is at most 107 bytes. On Linux, a longer one is reached through its directory."""
    if len(os.fsencode(home / SOCKET)) < 100:
        yield str(home / SOCKET)
        return
    descriptor = os.open(home, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET}"
    finally:
        os.close(descriptor)


def _greeting(connection: socket.socket, home: Path) -> int:
    """The daemon greets with one byte, so that one that hangs is noticed before a long search is left to it."""
    connection.settimeout(_GREETING_TIMEOUT)
    with socket_path(home) as path:
        connection.connect(path)
    greeting = connection.recv(1)
    connection.settimeout(None)
    return int.from_bytes(greeting)


def daemon_runs(home: Path) -> bool:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            return _greeting(connection, home) > 0
    except OSError:
        return False


def _reply(read: Callable[[int], bytes], progress: Progress | None) -> Reply:
    while kind_of(data := read_frame(read, FRAME_LIMIT)) == Searching.KIND and progress:
        searching = Searching.decode(data)
        progress(searching.done, searching.total)
    return Reply.decode(data)


def ask_daemon(home: Path, messages: Sequence[bytes], search: Search) -> Opened | None:
    """None if no daemon answers, or only one that is too old to bound its search or to read the message."""
    hints = tuple(max(0, int(hint)) for hint in search.hints)
    try:
        with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as answers:
            version = _greeting(connection, home)
            wants_progress = search.progress is not None and version >= 2
            request = Request(tuple(messages), hints, search.within.start, search.within.stop, wants_progress)
            if version < request.version:
                return None
            connection.sendall(frame(request.encode()))
            reply = _reply(answers.read, search.progress)
    except (OSError, InputError):
        return None
    if reply.status == InputError.exit_status and version < GREETING:
        return None
    if reply.status:
        raise (NoKeyError if reply.status == NoKeyError.exit_status else InputError)(reply.error)
    return reply.opened()
