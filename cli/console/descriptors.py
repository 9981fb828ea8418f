"""Makes the three standard streams sound, whatever the shell has done with them."""

import atexit
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from keytide.storage.streams import STDERR, STDOUT, Stream


def _fill_closed_descriptors() -> None:
    """A closed one would be dealt to the next file that is opened, and output would then land in a database.

    Input and output are opened the wrong way round, so that using them still fails. Messages are thrown away.
    """
    for descriptor, flags in enumerate((os.O_WRONLY, os.O_RDONLY, os.O_WRONLY)):
        try:
            os.fstat(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, flags), True)  # It gets the lowest free number, which is this one.


def _text(descriptor: int, path: str, encoding: str | None) -> io.TextIOWrapper:
    stream = Stream(descriptor, path, owned=False)
    return io.TextIOWrapper(
        io.BufferedWriter(stream), encoding, "backslashreplace", line_buffering=descriptor == 2 or stream.isatty()
    )


def _drop_what_is_unwritten(text: io.TextIOWrapper) -> None:
    """Python flushes as it exits. After an error that has been dealt with, that would print it again."""
    try:
        text.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), text.fileno())


@contextmanager
def standard_streams() -> Iterator[None]:
    """Output that cannot be written is an error, even if it is found only at the end."""
    _fill_closed_descriptors()
    encoding = getattr(sys.stdout, "encoding", None)
    sys.stdout, sys.stderr = output, errors = _text(1, STDOUT, encoding), _text(2, STDERR, encoding)
    atexit.register(_drop_what_is_unwritten, errors)
    atexit.register(_drop_what_is_unwritten, output)
    try:
        yield
    except SystemExit as end:
        if not end.code:
            output.flush()
        raise
    output.flush()
