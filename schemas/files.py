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
        descriptor, nameless = _create(temporary, mode)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(descriptor)
            if nameless:
                # A directory descriptor makes Python follow the link; with an absolute path it is otherwise unused.
                name = f"/proc/self/fd/{descriptor}"
                os.link(name, temporary if replace else target, src_dir_fd=descriptor, follow_symlinks=True)
        if replace:
            os.replace(temporary, target)
        elif not nameless:
            _place_new(temporary, target)
        if durable:
            sync_directory(target.parent)
    except FileExistsError:
        raise _taken(path) from None
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary)


def _create(temporary: Path, mode: int) -> tuple[int, bool]:
    """Where Linux allows, the file has no name until it is whole, so even kill -9 leaves no secret lying about."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return os.open(temporary.parent, os.O_WRONLY | os.O_TMPFILE, mode), True
    return os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), False


def _place_new(temporary: Path, target: Path) -> None:
    try:
        os.link(temporary, target)
    except OSError:
        if os.path.lexists(target):
            raise FileExistsError from None
        os.rename(temporary, target)  # FAT, as on a memory stick, has no hard links.


def write_secret(path: Path, data: bytes, *, replace: bool = False) -> None:
    with atomic_writer(path, replace=replace) as file:
        file.write(data)


def read_text(path: StrPath) -> str:
    """A small text file, in whatever Unicode form it was saved."""
    with about(path):
        return decode_text(read_limited(path))
