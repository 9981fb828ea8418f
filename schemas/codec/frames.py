"""Records in a file or on a socket: each follows its length, as four big-endian bytes."""

from collections.abc import Callable, Iterator
from typing import BinaryIO

from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.codec.records import kind_of

END = bytes(4)
"""Closes a file of frames, so that one cut short is noticed."""


def frame(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


def frame_size(prefix: bytes, limit: int) -> int:
    size = int.from_bytes(prefix)
    if size > limit:
        raise InputError(f"it is damaged, or holds a record over the limit of {limit:,} bytes")
    return size


def read_frame(read: Callable[[int], bytes], limit: int) -> bytes:
    prefix = read(4)
    size = frame_size(prefix, limit)
    data = read(size)
    if len(prefix) < 4 or len(data) < size:
        raise InputError("it was cut short")
    return data


def read_frames(read: Callable[[int], bytes], limit: int) -> Iterator[bytes]:
    return iter(lambda: read_frame(read, limit), b"")


def read_framed_file(file: BinaryIO, kind: str, command: str) -> Iterator[bytes]:
    """The frames of a file that `keytide COMMAND` wrote, whose first record is of this kind."""
    prefix = file.read(4)
    if not prefix:
        raise InputError("it is empty")
    size = int.from_bytes(prefix)
    first = file.read(min(size, limits.CHUNK_SIZE))
    if kind_of(first) != kind:
        raise InputError(f"it is not a file from `keytide {command}`")
    if len(first) < frame_size(prefix, limits.CHUNK_SIZE):
        raise InputError("it was cut short")
    yield first
    yield from read_frames(file.read, limits.CHUNK_SIZE)
