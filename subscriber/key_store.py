"""The key files in a home's `keys` directory, one for each leaf."""

import logging
import re
from contextlib import suppress
from pathlib import Path

from keytide.reporting.errors import HomeError, InputError, about
from keytide.schemas import armor
from keytide.schemas.ciphertext import locked
from keytide.schemas.key_file import KeyFile
from keytide.storage.files import read_limited
from keytide.storage.identities import unlock_with
from keytide.storage.outputs import give_to_owner_of, write_secret
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.subscriber")


def read_key_file(path: StrPath, identity: StrPath | None = None) -> KeyFile:
    with about(path):
        data = read_limited(path)
        if ciphertext := locked(data):
            if identity is None:
                raise InputError("it is wrapped to an age or SSH key; pass the private key's file with --identity")
            data = unlock_with(identity, ciphertext.whole())
        return KeyFile.decode(armor.unwrap(data))


class KeyStore:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._loaded: dict[int, KeyFile] = {}
        self._warned: set[int] = set()

    def _path(self, leaf: int) -> Path:
        return self._directory / f"{leaf}.key"

    def leaves(self) -> list[int]:
        names = (path.stem for path in self._directory.glob("*.key"))
        return [int(name) for name in names if re.fullmatch("[0-9]{1,10}", name)]

    def load(self, leaf: int) -> KeyFile:
        if leaf not in self._loaded:
            try:
                self._loaded[leaf] = read_key_file(self._path(leaf))
            except InputError as error:
                raise HomeError(f"{error}; give the key again with `keytide subscribe --key FILE`") from None
        return self._loaded[leaf]

    def readable(self, leaves: list[int]) -> list[KeyFile]:
        keys = []
        for leaf in leaves:
            with suppress(HomeError):
                keys.append(self.load(leaf))
        return keys

    def usable(self, leaves: list[int]) -> list[KeyFile]:
        """The newest key must be sound. A damaged older one costs only what it alone opens."""
        keys = self.readable(leaves)
        for leaf in leaves:
            try:
                self.load(leaf)
            except HomeError as error:
                if not keys or leaf == max(leaves, key=keys[0].parameters.layout.serial):
                    raise
                if leaf not in self._warned:
                    self._warned.add(leaf)
                    log.warning("an older key is left out: %s", error)
        return keys

    def save(self, key: KeyFile) -> None:
        """Writes nothing if the key is there already, so a fixed command line works on a read-only disk."""
        with suppress(InputError):
            if read_limited(self._path(key.leaf)) == key.to_text():
                return
        if not self._directory.is_dir():
            self._directory.mkdir(mode=0o700, exist_ok=True)
            give_to_owner_of(self._directory.parent, self._directory)
        write_secret(self._path(key.leaf), key.to_text(), replace=True, adopt=True)
        self._loaded.pop(key.leaf, None)
