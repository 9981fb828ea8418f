"""Opens every output. A file appears whole or not at all, and one that is replaced keeps its owner and mode."""

import errno
import io
import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum, auto
from typing import TYPE_CHECKING, BinaryIO, cast

from keytide.reporting.errors import InputError
from keytide.reporting.text import name_of
from keytide.storage.encodings import marked_encoding
from keytide.storage.streams import Stream, StrPath, descriptor_of, naming, open_stream

if TYPE_CHECKING:
    from pathlib import Path

TEMPORARY_FILES = ".keytide-*.tmp"
_COPY_BLOCK = 1 << 20
_HEAD_SIZE = 64 << 10
_PRIVATE_KEY = re.compile(
    r"(?:[\s\ufeff]|#.*\n)*"  # A signing key's file begins with a comment.
    r"-----BEGIN\sKEYTIDE\s(?P<kind>(?:MASTER\s|SIGNING\s)?KEY)-----[\sA-Za-z0-9+/=]+(?P<end>-----END\s)?"
)
_AGE_FILE = (b"age-encryption.org/", b"-----BEGIN AGE ENCRYPTED FILE-----")


class Contents(Enum):
    KEY = auto()
    """A new file is private. It never takes over a mode that lets everyone in."""
    PLAINTEXT = auto()
    """A new file is private. One that is replaced keeps its mode, whatever that is."""
    PUBLIC = auto()
    """A new file is as open as the umask allows."""
    PARAMETERS = auto()
    """As `PUBLIC`, but only the owner may change it."""


_NEW_MODES = {Contents.KEY: 0o600, Contents.PLAINTEXT: 0o600, Contents.PUBLIC: 0o666, Contents.PARAMETERS: 0o644}


def sync_directory(path: "Path") -> None:
    # A drop box can be written but not read, and some file systems cannot sync a directory.
    with suppress(PermissionError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
        finally:
            os.close(descriptor)


def give_to_owner_of(directory: "Path", made: "int | Path") -> None:
    """What root makes in a service user's directory must be that user's, or the service is locked out."""
    if os.geteuid() == 0 and (owner := directory.stat()).st_uid != 0:
        with suppress(PermissionError):  # As in a container, or on a file system that has no owners.
            if isinstance(made, int):
                os.fchown(made, owner.st_uid, owner.st_gid)
            else:
                os.lchown(made, owner.st_uid, owner.st_gid)


def is_stream(path: StrPath) -> bool:
    """A pipe, a device or an open descriptor. It is written to as it is, and never swapped for a file."""
    if descriptor_of(path) is not None:
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _taken(path: StrPath) -> InputError:
    return InputError(f"{os.fspath(path)} already exists; choose another name, or move it away")


def _check_the_name(path: StrPath, *, replace: bool) -> None:
    if os.path.isdir(path) or not os.path.basename(path):
        raise InputError(f"cannot write {os.fspath(path) or 'to an empty path'}: name a file, not a directory")
    if not replace and os.path.lexists(path):
        raise _taken(path)


def _kind_of_key(head: bytes) -> str | None:
    """For a file that begins with a whole private key of Keytide's. One with many groups is longer than the head."""
    text = head.decode(marked_encoding(head) or "utf-8", "replace")
    found = _PRIVATE_KEY.match(text)
    if found is None:
        return None
    runs_on = len(head) == _HEAD_SIZE and "-----END".startswith(text[found.end() :])
    return " ".join(found["kind"].lower().split()) if found["end"] or runs_on else None


def _is_a_locked_master_key(path: StrPath, head: bytes) -> bool:
    """It looks like any age file, so it goes by its name, and by the files of an authority beside it."""
    directory, name = os.path.split(os.path.realpath(path))
    if name != "master.key" or not head.lstrip().startswith(_AGE_FILE):
        return False
    return any(os.path.exists(os.path.join(directory, each)) for each in ("authority.toml", "params.pub"))


def _key_at(path: StrPath) -> str | None:
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(_HEAD_SIZE)
        return "master key" if _is_a_locked_master_key(path, head) else _kind_of_key(head)
    return None


def _would_destroy(path: StrPath, kind: str) -> InputError:
    return InputError(
        f"{os.fspath(path)} holds a Keytide {kind}, which would be lost; choose another name for the output"
    )


class _Staged:
    """The new contents of a file, until they are whole."""

    def __init__(self, path: StrPath, contents: Contents, cleanup: ExitStack) -> None:
        from pathlib import Path  # It takes a twentieth of `encrypt`, which in a pipe has no use for it.

        self._path = path
        self._contents = contents
        self._cleanup = cleanup
        self.target = Path(os.path.realpath(path) if os.path.islink(path) else path)
        self.old = self.target.stat() if self.target.exists() else None
        self._temporary = self.target.with_name(TEMPORARY_FILES.replace("*", os.urandom(8).hex()))
        self._nameless = False
        self._in_place = False
        try:
            self.descriptor = self._create()
        except OSError:
            if self.old is None or not os.access(self.target, os.W_OK, effective_ids=True):
                raise
            # The file may be written, but not its directory.
            import tempfile

            self.descriptor = cleanup.enter_context(tempfile.TemporaryFile()).fileno()  # noqa: SIM115
            self._in_place = True
        if self.old and not self._in_place and not self._take_over(self.old):
            os.close(os.open(self.target, os.O_WRONLY))  # Refuses now, if that is not allowed either.
            self._in_place = True

    def _create(self) -> int:
        """Where Linux allows, the file has no name until it is whole, so even kill -9 leaves no secret lying about."""
        mode = 0o600 if self.old else _NEW_MODES[self._contents]
        descriptor = None
        if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
            with suppress(OSError):
                descriptor = os.open(self._temporary.parent, os.O_RDWR | os.O_TMPFILE, mode)
                self._nameless = True
        if descriptor is None:
            descriptor = os.open(self._temporary, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)
        self._cleanup.callback(self._temporary.unlink, missing_ok=True)
        self._cleanup.callback(os.close, descriptor)
        return descriptor

    def _take_over(self, old: os.stat_result) -> bool:
        """Gives the new file all that others see of the old one. False if only writing in place keeps that."""
        if old.st_nlink > 1 and self._contents is not Contents.KEY:
            return False  # Its other names would keep the old contents. For a key, whole or not at all matters more.
        mode = old.st_mode & 0o777
        if self._contents is Contents.KEY and mode & stat.S_IRWXO:
            mode = _NEW_MODES[Contents.KEY]
        self._copy_attributes()
        with suppress(PermissionError):  # FAT has no modes.
            os.fchmod(self.descriptor, mode)
        new = os.fstat(self.descriptor)
        try:
            if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
                os.fchown(self.descriptor, old.st_uid, old.st_gid)
        except OSError:
            os.fchmod(self.descriptor, 0o600)
            return False
        return True

    def _copy_attributes(self) -> None:
        """Access lists and security labels, where the system has them."""
        names: list[str] = []
        with suppress(OSError, AttributeError):
            names = os.listxattr(self.target)
        for name in names:
            with suppress(OSError):
                os.setxattr(self.descriptor, name, os.getxattr(self.target, name))

    def _link(self, name: "Path") -> None:
        # A directory descriptor makes Python follow the link; with an absolute path it is otherwise unused.
        os.link(f"/proc/self/fd/{self.descriptor}", name, src_dir_fd=self.descriptor, follow_symlinks=True)

    def place_new(self) -> None:
        try:
            if self._nameless:
                self._link(self.target)
            else:
                os.link(self._temporary, self.target)
        except OSError:
            if os.path.lexists(self.target):
                raise _taken(self._path) from None
            if self._nameless:
                raise
            os.rename(self._temporary, self.target)  # FAT, as on a memory stick, has no hard links.

    def replace(self) -> None:
        if self._in_place:
            return self._copy_in_place()
        if self._nameless:
            self._link(self._temporary)
        try:
            os.replace(self._temporary, self.target)
        except OSError as error:
            if error.errno not in (errno.EBUSY, errno.EXDEV):
                raise
            self._copy_in_place()  # The file is a mount point, as one that is handed into a container is.

    def _copy_in_place(self) -> None:
        size = os.fstat(self.descriptor).st_size
        with open(os.open(self.target, os.O_WRONLY), "wb") as file:
            before = os.fstat(file.fileno()).st_size
            if size > before and hasattr(os, "posix_fallocate"):
                try:
                    os.posix_fallocate(file.fileno(), before, size - before)
                except OSError as error:
                    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                        file.truncate(before)  # A full disk shows before the old contents are touched.
                        raise
            for offset in range(0, size, _COPY_BLOCK):
                file.write(os.pread(self.descriptor, _COPY_BLOCK, offset))
            file.truncate()
            os.fsync(file.fileno())


@contextmanager
def _buffered(stream: Stream) -> Iterator[BinaryIO]:
    file = io.BufferedWriter(stream)
    try:
        yield cast(BinaryIO, file)
    except BaseException:
        with suppress(OSError):  # The first error says more.
            file.close()
        raise
    file.close()


@contextmanager
def open_output(
    path: StrPath,
    contents: Contents = Contents.KEY,
    *,
    replace: bool = False,
    durable: bool = True,
    adopt: bool = False,
    before_placing: Callable[[], None] = lambda: None,
) -> Iterator[BinaryIO]:
    """The file appears when the block ends well. Otherwise nothing is left, and an old file is unharmed.

    A path that cannot be written is refused before the block runs. `adopt` gives a new file to the owner of its
    directory. `before_placing` is called when all is written, just before the file can be seen.

    A private key gives way only to `Contents.KEY`, or to a plaintext that is a key of the same kind.
    """
    if is_stream(path):
        with _buffered(open_stream(path, os.O_WRONLY)) as file:
            yield file
        return
    _check_the_name(path, replace=replace)
    old_key = None if contents is Contents.KEY else _key_at(path)
    if old_key and contents is not Contents.PLAINTEXT:
        raise _would_destroy(path, old_key)
    with ExitStack() as cleanup:
        try:
            staged = _Staged(path, contents, cleanup)
        except OSError as error:
            raise InputError(f"cannot write {name_of(path)}: {error.strerror}") from None
        with _buffered(Stream(staged.descriptor, path, owned=False)) as file:
            yield file
        with naming(path):
            if old_key and old_key != _kind_of_key(os.pread(staged.descriptor, _HEAD_SIZE, 0)):
                raise _would_destroy(path, old_key)
            if adopt and staged.old is None:
                give_to_owner_of(staged.target.parent, staged.descriptor)
            if durable or staged.old:  # A power cut must not leave an empty file in place of the old one.
                os.fsync(staged.descriptor)
        before_placing()
        with naming(path):
            if replace:
                staged.replace()
            else:
                staged.place_new()
            if durable:
                sync_directory(staged.target.parent)


def write_secret(path: StrPath, data: bytes, *, replace: bool = False, adopt: bool = False) -> None:
    with open_output(path, replace=replace, adopt=adopt) as file:
        file.write(data)


def shred(path: "Path") -> None:
    """Overwrites a file and takes it away. Flash and copy-on-write disks may keep the old blocks all the same."""
    with suppress(FileNotFoundError), naming(path):
        with open(path, "r+b", buffering=0) as file:
            if os.fstat(file.fileno()).st_nlink == 1:
                file.write(bytes(os.fstat(file.fileno()).st_size))
                os.fsync(file.fileno())
        path.unlink()
        sync_directory(path.parent)
