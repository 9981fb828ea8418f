"""Input and output as in age: a file or a pipe, and never binary on a terminal."""

import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import BinaryIO, cast

from keytide.cli.console.terminal import progress
from keytide.reporting.errors import InputError
from keytide.reporting.text import printable
from keytide.schemas import limits
from keytide.storage.outputs import Contents, open_output
from keytide.storage.streams import STDOUT, descriptor_of, is_same_file, open_input


class Input:
    """Shows progress as it is read. `written` is the file's time, if it is a file."""

    def __init__(self, file: BinaryIO, advance: Callable[[int, int | None], None]) -> None:
        self._file, self._advance, self._done = file, advance, 0
        found = os.fstat(file.fileno())
        self._total = found.st_size if stat.S_ISREG(found.st_mode) else None
        self.written = min(max(found.st_mtime, 0), limits.LAST_SECOND) if self._total else None
        self._ended = False

    def read(self, size: int) -> bytes:
        # A terminal would wait for a second end of input.
        data = b"" if self._ended else self._file.read(size)
        self._ended = len(data) < size
        self._done += len(data)
        if not self._file.isatty():
            self._advance(self._done, self._total)
        return data

    @property
    def was_empty(self) -> bool:
        return self._ended and not self._done

    @property
    def stream(self) -> BinaryIO:
        return cast(BinaryIO, self)


@contextmanager
def reading(source: str, label: str) -> Iterator[Input]:
    with open_input(source) as file, progress(label, in_bytes=True) as advance:
        yield Input(file, advance)


def is_terminal(output: str | None) -> bool:
    """`-o -` asks for standard output whatever it is."""
    return output is None and sys.stdout.isatty()


class _ForTerminal(BytesIO):
    def write(self, data: bytes, /) -> int:  # type: ignore[override]
        if self.tell() + len(data) > limits.MIB:
            raise InputError("the plaintext is too long for a terminal; use -o FILE or a pipe")
        return super().write(data)


def _refuse_to_overwrite(source: str, output: str) -> None:
    if descriptor_of(source) is not None and descriptor_of(output) is None:
        return  # As in `-o FILE <FILE`: the file is replaced only once it has been read.
    if is_same_file(source, output) and os.path.isfile(source):
        raise InputError("the input and the output are the same file")


@contextmanager
def writing(output: str | None, source: str, contents: Contents) -> Iterator[BinaryIO]:
    if contents is Contents.PLAINTEXT and is_terminal(output):
        held = _ForTerminal()
        yield held
        text = held.getvalue().decode(errors="surrogateescape").replace("\r\n", "\n")
        if printable(text, keep="\n\t") != text:
            raise InputError("the plaintext is not plain text, and could drive the terminal; use -o FILE or a pipe")
        sys.stdout.write(text)
        return
    output = STDOUT if output is None else output
    _refuse_to_overwrite(source, output)
    with open_output(output, contents, replace=True, durable=False) as file:
        yield file
