"""Puts values into files. A file is never empty, partial, or open to anyone who is not to read it."""

import errno
import hashlib
import os
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum, auto
from pathlib import Path

from keytide.reporting.errors import UnavailableError
from keytide.storage.outputs import TEMPORARY_FILES, sync_directory
from keytide.subscriber.secrets.config import Wanted

_DIRECTORY_MODE = 0o755
_ONLY_TO_PASS: int = getattr(os, "O_PATH", os.O_RDONLY)
_MOST_LINKS = 40
_HINTS = {
    errno.EBUSY: "; a file that is mounted by itself cannot be swapped, so mount its directory",
    errno.EROFS: "; under systemd, add its directory to ReadWritePaths",
    errno.EPERM: "; only root can give a file to another user, or to a group that it is not in",
}


class FileState(Enum):
    RIGHT = auto()
    WRONG_ACCESS = auto()
    """It has the value, and another mode or owner."""
    OTHER_CONTENTS = auto()
    ABSENT = auto()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UnavailableError(f"cannot write {path}: {error.strerror}{_HINTS.get(error.errno or 0, '')}") from None


def state_of(wanted: Wanted, value: bytes | None) -> FileState:
    """A `value` of None asks for no file. A link in the file's place is not followed, and will be replaced."""
    try:
        found = os.lstat(wanted.path)
    except FileNotFoundError:
        return FileState.RIGHT if value is None else FileState.ABSENT
    except OSError as error:
        raise UnavailableError(f"cannot reach {wanted.path}: {error.strerror}") from None
    if not stat.S_ISREG(found.st_mode) and not stat.S_ISLNK(found.st_mode):
        raise UnavailableError(f"{wanted.path} is a directory or a device, and is left alone")
    if value is None or stat.S_ISLNK(found.st_mode) or found.st_size != len(value):
        return FileState.OTHER_CONTENTS
    try:
        with open(os.open(wanted.path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            if file.read(len(value) + 1) != value:
                return FileState.OTHER_CONTENTS
    except OSError:
        return FileState.OTHER_CONTENTS
    has_its_owner = wanted.owner.user in (-1, found.st_uid) and wanted.owner.group in (-1, found.st_gid)
    return FileState.RIGHT if has_its_owner and stat.S_IMODE(found.st_mode) == wanted.mode else FileState.WRONG_ACCESS


def _what_is(directory: int, name: str) -> os.stat_result | None:
    try:
        return os.lstat(name, dir_fd=directory)
    except FileNotFoundError:
        return None


def _enter(directory: int, name: str, cleanup: ExitStack, *, make: bool) -> int:
    """One that it makes is open to all, whatever the umask, or the file's owner could not reach it."""
    if make:
        os.mkdir(name, dir_fd=directory)
    inner = os.open(name, (os.O_RDONLY if make else _ONLY_TO_PASS) | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=directory)
    cleanup.callback(os.close, inner)
    if make:
        os.fchmod(inner, _DIRECTORY_MODE | os.fstat(inner).st_mode & stat.S_ISGID)
    return inner


def _open_directory(path: Path, cleanup: ExitStack) -> int:
    """Step by step, since root must follow no link that another user can have made or swapped."""
    directory, names, links = os.open("/", _ONLY_TO_PASS), list(path.parts), 0
    cleanup.callback(os.close, directory)
    while names:
        found = _what_is(directory, name := names.pop(0))
        if found is None or not stat.S_ISLNK(found.st_mode):
            directory = _enter(directory, name, cleanup, make=found is None)
        elif os.geteuid() == 0 and (found.st_uid or os.fstat(directory).st_uid):
            raise UnavailableError(f"{path} leads through another user's link, which root does not follow")
        elif (links := links + 1) > _MOST_LINKS:
            raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
        else:
            names[:0] = Path(os.readlink(name, dir_fd=directory)).parts
    return directory


def _remove(directory: int, name: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(name, dir_fd=directory)


def _stage(directory: int, wanted: Wanted, value: bytes, cleanup: ExitStack) -> str:
    """Its name is always the same, so the next try clears away what a power cut has left."""
    staged = TEMPORARY_FILES.replace("*", hashlib.sha256(os.fsencode(wanted.path.name)).hexdigest()[:16])
    _remove(directory, staged)
    with open(os.open(staged, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=directory), "wb") as file:
        cleanup.callback(_remove, directory, staged)
        file.write(value)
        file.flush()
        os.fchown(file.fileno(), wanted.owner.user, wanted.owner.group)
        os.fchmod(file.fileno(), wanted.mode)
        os.fsync(file.fileno())
    return staged


def place_together(values: Mapping[Wanted, bytes | None], before_placing: Callable[[], None]) -> None:
    """No file changes until all the new ones are written."""
    with ExitStack() as cleanup:
        staged: dict[Path, tuple[int, str | None]] = {}
        for wanted, value in values.items():
            with _writing(wanted.path):
                directory = _open_directory(wanted.path.parent, cleanup)
                staged[wanted.path] = (directory, None if value is None else _stage(directory, wanted, value, cleanup))
        before_placing()
        for path, (directory, new) in staged.items():
            with _writing(path):
                if new is None:
                    _remove(directory, path.name)
                else:
                    os.replace(new, path.name, src_dir_fd=directory, dst_dir_fd=directory)
        for folder in {path.parent for path in staged}:
            with _writing(folder):
                sync_directory(folder)
