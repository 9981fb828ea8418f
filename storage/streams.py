"""Open files and pipes that move every byte, however the shell or a parent process has set them up.

A descriptor may be non-blocking, take part of a write, or be shared with other programs at an offset.
"""

import io
import os
import re
import select
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, BinaryIO, cast

from keytide.reporting.text import name_of

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

StrPath = str | os.PathLike[str]

STDIN, STDOUT, STDERR = "/dev/stdin", "/dev/stdout", "/dev/stderr"
_NUMBERS = {STDIN: 0, STDOUT: 1, STDERR: 2}
_MOST_LINKS = 40


def descriptor_of(path: StrPath) -> int | None:
    """The number of an open descriptor that the path stands for, as `/dev/stdout` and `/dev/fd/3` do.

    Opening such a path would start the file afresh, losing the offset and the append mode that the shell set.
    """
    text = os.fspath(path)
    for _ in range(_MOST_LINKS):
        if text in _NUMBERS:
            return _NUMBERS[text]
        if match := re.fullmatch(rf"/(?:dev|proc/(?:self|thread-self|{os.getpid()}))/fd/(\d{{1,9}})", text):
            return int(match[1])
        if not os.path.islink(text):
            break
        folder = os.path.realpath(os.path.dirname(text))
        text = os.path.normpath(os.path.join(folder, os.readlink(text)))
    return None


def is_same_file(first: StrPath, second: StrPath) -> bool:
    def facts(path: StrPath) -> os.stat_result:
        shared = descriptor_of(path)
        return os.stat(path if shared is None else shared)

    try:
        return os.path.samestat(facts(first), facts(second))
    except OSError:
        return False


@contextmanager
def naming(path: StrPath) -> Iterator[None]:
    """Makes the system's errors name the user's path, and not a temporary one or none."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, name_of(path)) from None


def _wait(descriptor: int, event: int) -> None:
    waiting = select.poll()
    waiting.register(descriptor, event)
    waiting.poll()


class Stream(io.RawIOBase):
    """A descriptor that waits when it is not ready, and whose errors name `path`."""

    def __init__(self, descriptor: int, path: StrPath, *, owned: bool = True) -> None:
        self._descriptor = descriptor
        self._path = path
        self._owned = owned

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        with naming(self._path):
            while True:
                try:
                    return os.readv(self._descriptor, [buffer])
                except BlockingIOError:
                    _wait(self._descriptor, select.POLLIN)

    def write(self, data: "ReadableBuffer", /) -> int:
        with naming(self._path):
            while True:
                try:
                    return os.write(self._descriptor, data)
                except BlockingIOError:
                    _wait(self._descriptor, select.POLLOUT)

    def close(self) -> None:
        was_open = not self.closed
        super().close()
        if was_open and self._owned:
            with naming(self._path):
                os.close(self._descriptor)


def open_stream(path: StrPath, flags: int) -> Stream:
    shared = descriptor_of(path)
    with naming(path):
        return Stream(os.open(path, flags) if shared is None else os.dup(shared), path)


def open_input(path: StrPath) -> BinaryIO:
    """A read gives fewer bytes than it was asked for only at the end."""
    return cast(BinaryIO, io.BufferedReader(open_stream(path, os.O_RDONLY)))


def patient_reader(source: IO[bytes]) -> Callable[[int], bytes]:
    """`read` for a caller's own stream. A non-blocking one answers None while it has nothing, which is not its end."""

    def read(size: int) -> bytes:
        while (data := cast(bytes | None, source.read(size))) is None:
            _wait(source.fileno(), select.POLLIN)
        return data

    return read


def write_all(target: IO[bytes], data: bytes) -> None:
    """For a caller's own stream. An unbuffered one may take only part of a write, and a non-blocking one none."""
    while data:
        try:
            taken = cast(int | None, target.write(data))
        except BlockingIOError as error:
            taken = getattr(error, "characters_written", 0)
            _wait(target.fileno(), select.POLLOUT)
        if taken is None:
            if not isinstance(target, io.RawIOBase):
                return  # A simple sink that takes all, and gives no count.
            taken = 0
            _wait(target.fileno(), select.POLLOUT)
        data = data[taken:]
