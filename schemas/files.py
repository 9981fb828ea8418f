"""Reading files within a limit, and writing them whole or not at all."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from keytide.schemas import limits
from keytide.schemas.errors import InputError, about
from keytide.schemas.text import decode_text

StrPath = str | os.PathLike[str]


def read_limited(path: StrPath, limit: int = limits.TEXT_FILE_SIZE) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"it is over the limit of {limit:,} bytes")
    return data


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _taken(path: Path) -> InputError:
    return InputError(f"{path} already exists; choose another name, or move it away")


@contextmanager
def atomic_writer(path: Path, *, mode: int = 0o600, replace: bool = False, durable: bool = True) -> Iterator[BinaryIO]:
    """The file appears when the block ends well. Otherwise nothing is left, and an old file is unharmed.

    A path that cannot be written is refused before the block runs.
    """
    if not replace and os.path.lexists(path):
        raise _taken(path)
    if path.exists() and not stat.S_ISREG(path.stat().st_mode):
        # A device or a pipe, such as /dev/stdout, must not be swapped for a file.
        with open(path, "wb") as file:
            yield file
        return
    target = path.resolve() if path.is_symlink() else path
    temporary = target.with_name(f".keytide-{os.urandom(8).hex()}.tmp")
    try:
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(descriptor)
        if replace:
            os.replace(temporary, target)
        else:
            _place_new(temporary, target)
        if durable:
            sync_directory(target.parent)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary)


def _place_new(temporary: Path, target: Path) -> None:
    try:
        os.link(temporary, target)
    except OSError:
        if os.path.lexists(target):
            raise _taken(target) from None
        os.rename(temporary, target)  # FAT, as on a memory stick, has no hard links.


def write_secret(path: Path, data: bytes, *, replace: bool = False) -> None:
    with atomic_writer(path, replace=replace) as file:
        file.write(data)


def read_text(path: StrPath) -> str:
    """A small text file, in whatever Unicode form it was saved."""
    with about(path):
        return decode_text(read_limited(path))
