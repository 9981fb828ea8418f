"""The key files in a home's `keys` directory, one for each slot."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from keytide.reporting.errors import HomeError, InputError, about
from keytide.schemas.age.ciphertext import locked
from keytide.schemas.age.identities import unlock_with
from keytide.schemas.key_file import KeyFile, KeySet
from keytide.schemas.slots import generation_of, leaf_of
from keytide.storage.files import read_limited
from keytide.storage.outputs import TEMPORARY_FILES, give_to_owner_of, shred, write_secret
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.subscriber")


def read_keys(path: StrPath, identity: StrPath | None = None) -> KeySet:
    with about(path):
        data = read_limited(path)
        if ciphertext := locked(data):
            if identity is None:
                raise InputError("it is wrapped to an age or SSH key; pass the private key's file with --identity")
            data = unlock_with(identity, ciphertext.whole())
        return KeySet.from_text(data)


def read_key_file(path: StrPath, identity: StrPath | None = None) -> KeyFile:
    """Its key of the newest generation."""
    return read_keys(path, identity).keys[-1]


def stamp_of(path: Path) -> tuple[int, int] | None:
    """Changes when the file is replaced."""
    with suppress(OSError):
        found = path.stat()
        return found.st_ino, found.st_mtime_ns
    return None


class KeyStore:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._loaded: dict[int, KeyFile] = {}
        self._warned: set[int] = set()

    def _path(self, slot: int) -> Path:
        return self._directory / f"{slot}.key"

    def slots(self) -> list[int]:
        names = (path.stem for path in self._directory.glob("*.key"))
        return [int(name) for name in names if re.fullmatch("[0-9]{1,13}", name)]

    def load(self, slot: int) -> KeyFile:
        if (key := self._loaded.get(slot)) is None:
            try:
                key = self._loaded[slot] = read_key_file(self._path(slot))
            except InputError as error:
                raise HomeError(f"{error}; give the key again with `keytide subscribe --key FILE`") from None
        return key

    def reload(self) -> None:
        self._loaded = {}

    def readable(self, slots: list[int]) -> list[KeyFile]:
        keys = []
        for slot in slots:
            with suppress(HomeError):
                keys.append(self.load(slot))
        return keys

    def usable(self, slots: list[int], successors: Mapping[int, int]) -> list[KeyFile]:
        """The newest must be sound, unless a handover can bring it again. An older one costs what it alone opens."""
        keys = self.readable(slots)
        can_come_again = {successors.get(key.slot) for key in keys}
        for slot in set(slots) - {key.slot for key in keys}:
            try:
                self.load(slot)
            except HomeError as error:
                is_older = any(_is_newer(key, slot) for key in keys)
                if not is_older and slot not in can_come_again:
                    raise
                if slot not in self._warned:
                    self._warned.add(slot)
                    log.warning("%s key is left out: %s", "an older" if is_older else "a", error)
        return keys

    def save(self, key: KeyFile) -> None:
        """Writes nothing if the key is there already, so a fixed command line works on a read-only disk."""
        with suppress(InputError):
            if read_limited(self._path(key.slot)) == key.to_text():
                return
        if not self._directory.is_dir():
            self._directory.mkdir(mode=0o700, exist_ok=True)
            give_to_owner_of(self._directory.parent, self._directory)
        write_secret(self._path(key.slot), key.to_text(), replace=True, adopt=True)
        self._loaded.pop(key.slot, None)

    def destroy(self, slot: int) -> None:
        shred(self._path(slot))
        self._loaded.pop(slot, None)
        for leftover in self._directory.glob(TEMPORARY_FILES):
            shred(leftover)


def _is_newer(key: KeyFile, slot: int) -> bool:
    if key.parameters.generation != generation_of(slot):
        return key.parameters.generation > generation_of(slot)
    return key.parameters.layout.serial(key.leaf) > key.parameters.layout.serial(leaf_of(slot))
