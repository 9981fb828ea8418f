"""Puts values into files. A file is never empty, partial, or open to anyone who is not to read it."""

import errno
import hashlib
import os
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from enum import Enum, auto
from pathlib import Path

from keytide.reporting.errors import UnavailableError
from keytide.storage.outputs import TEMPORARY_FILES, sync_directory
from keytide.subscriber.secrets.config import Owner, Wanted

_DIRECTORY_MODE = 0o755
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


def _make_directories(path: Path, owner: Owner) -> None:
    """Whatever the umask, or the file's owner could not reach it."""
    for folder in reversed(path.parents):
        if not folder.exists():
            folder.mkdir(exist_ok=True)
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                os.fchmod(descriptor, _DIRECTORY_MODE)
                os.fchown(descriptor, owner.user, owner.group)
            finally:
                os.close(descriptor)


def _stage(wanted: Wanted, value: bytes, cleanup: ExitStack) -> Path:
    """Its name is always the same, so the next try clears away what a power cut has left."""
    _make_directories(wanted.path, wanted.directories_owner)
    mark = hashlib.sha256(os.fsencode(wanted.path.name)).hexdigest()[:16]
    staged = wanted.path.with_name(TEMPORARY_FILES.replace("*", mark))
    staged.unlink(missing_ok=True)
    with open(os.open(staged, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        cleanup.callback(staged.unlink, missing_ok=True)
        file.write(value)
        file.flush()
        os.fchown(file.fileno(), wanted.owner.user, wanted.owner.group)
        os.fchmod(file.fileno(), wanted.mode)
        os.fsync(file.fileno())
    return staged


def place_together(values: Mapping[Wanted, bytes | None], before_placing: Callable[[], None]) -> None:
    """No file changes until all the new ones are written."""
    with ExitStack() as cleanup:
        staged: dict[Path, Path | None] = {}
        for wanted, value in values.items():
            with _writing(wanted.path):
                staged[wanted.path] = None if value is None else _stage(wanted, value, cleanup)
        before_placing()
        for path, new in staged.items():
            with _writing(path):
                if new is None:
                    path.unlink(missing_ok=True)
                else:
                    os.replace(new, path)
        for folder in {path.parent for path in staged}:
            with _writing(folder):
                sync_directory(folder)
