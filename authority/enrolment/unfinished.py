"""What a run of `enroll` leaves beside its output until it ends, so that running it again finishes it.

A holder is journalled before its file is written: a key whose leaf is not on record could never be
revoked. Each holder carries its run's id, and the marker holds that id. So a second try knows which
keys are its own, and derives their files again.

A reissue must never hand back a key that may have left, for that may be the one that was stolen.
So its marker also lists each file, before the file can be seen.
"""

import hashlib
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import msgpack

from keytide.reporting.errors import InputError, KeytideError, about
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.records import Record
from keytide.storage.files import read_limited
from keytide.storage.outputs import is_stream, write_secret
from keytide.storage.streams import StrPath, naming

log = logging.getLogger("keytide.authority")

PREFIX = ".unfinished"
_SLOT_SIZE, _DIGEST_SIZE = 6, 12


@frozen
class _Run(Record):
    KIND = "run"
    id: Annotated[bytes, 16]


def marker_name(kind: str, *request: object) -> str:
    """The same for the same request, and for no other."""
    return f"{PREFIX}-{kind}-{hashlib.sha256(msgpack.packb(request)).hexdigest()[:24]}"


def place_beside(output: StrPath, name: str) -> Path | None:
    """None where no marker can be kept, as for standard output."""
    directory = Path(output).parent
    return None if is_stream(output) or not os.access(directory, os.W_OK, effective_ids=True) else directory / name


def read_marker(path: Path | None) -> bytes:
    """Nothing if there is none, or a power cut has emptied it."""
    if path is None or not path.exists():
        return b""
    with about(path):
        data = read_limited(path, limits.NAME_LIST_SIZE)
    return data if data.strip(b"\0") else b""


def _digest(contents: bytes) -> bytes:
    return hashlib.sha256(contents).digest()[:_DIGEST_SIZE]


class Marker:
    """A `run` record, and then a slot and a digest for each file that has been written."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.id = os.urandom(16)
        self.was_left = False
        self._written: dict[int, bytes] = {}
        if data := read_marker(path):
            start, size = len(_Run(self.id).encode()), _SLOT_SIZE + _DIGEST_SIZE
            with about(path):
                self.id = _Run.decode(data[:start]).id
            self.was_left = True
            for offset in range(start, len(data) - size + 1, size):
                slot = int.from_bytes(data[offset : offset + _SLOT_SIZE])
                self._written[slot] = data[offset + _SLOT_SIZE : offset + size]

    def renew(self) -> None:
        """Begins a run of its own, whatever was left."""
        self.id, self.was_left, self._written = os.urandom(16), False, {}

    def save(self) -> None:
        if self.path:
            files = b"".join(slot.to_bytes(_SLOT_SIZE) + digest for slot, digest in self._written.items())
            write_secret(self.path, _Run(self.id).encode() + files, replace=True)

    def note_file(self, slot: int, contents: bytes) -> None:
        if self.path:
            with naming(self.path), open(self.path, "ab", buffering=0) as file:
                file.write(slot.to_bytes(_SLOT_SIZE) + _digest(contents))
                os.fsync(file.fileno())

    def wrote(self, slot: int) -> bool:
        return slot in self._written

    def is_in_place(self, slot: int, path: Path) -> bool:
        """Whether the file that was written for the slot is still there."""
        with suppress(InputError):
            return self._written.get(slot) == _digest(read_limited(path))
        return False

    def remove(self) -> None:
        if self.path:
            self.path.unlink(missing_ok=True)


@contextmanager
def saying_what_changed(describe: Callable[[], str | None]) -> Iterator[None]:
    """Adds to any error what had been done by then."""
    try:
        yield
    except BaseException as error:
        try:
            changed = describe()
        except (KeytideError, OSError):
            changed = "whether the registry has changed cannot be told now; run the same command again to finish"
        if changed and isinstance(error, KeytideError):
            error.args = (f"{error}\n{changed}",)
        elif changed and isinstance(error, Exception):
            error.add_note(changed)
        elif changed:
            log.warning("interrupted: %s", changed)
        raise
