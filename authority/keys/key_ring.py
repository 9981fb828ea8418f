"""The master keys of all generations. The file is read again when it changes, for a worker's sake."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from keytide.authority.keys.locking import Lock, Secrets, Unlock
from keytide.authority.keys.master_key import Master, command_key_of, signer_of
from keytide.authority.registry.contract import Holder
from keytide.native import core
from keytide.reporting.errors import InputError, UnavailableError, about
from keytide.runtime.forking import ProcessLock
from keytide.schemas.key_file import KeySet
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage
from keytide.storage.files import read_limited
from keytide.storage.outputs import write_secret


def lacking(parameters: Parameters) -> UnavailableError:
    text = (
        f"master.key lacks the key of generation {parameters.generation}; "
        "copy that file here from where `keytide rotate` was run"
    )
    return UnavailableError(text, public=text)


class Masters:
    def __init__(self, path: Path, unlock: Unlock, known: tuple[Secrets, Lock] | None = None) -> None:
        self._path, self._unlock = path, unlock
        self._guard = ProcessLock()
        with about(path):
            self._stored = read_limited(path)
            self._take(*(known or unlock.load(self._stored)))

    def _take(self, secrets: Secrets, lock: Lock) -> None:
        self._secrets, self._lock = secrets, lock
        self._seeds = {signer_of(seed).public_bytes: seed for seed in secrets.seeds}
        readers = [*map(command_key_of, secrets.seeds), *map(X25519PrivateKey.from_private_bytes, secrets.journal_keys)]
        self._readers = {key.public_key().public_bytes_raw(): key for key in readers}
        self._masters: dict[bytes, Master] = {}

    def _read_again(self) -> None:
        with self._guard, about(self._path):
            stored = read_limited(self._path)
            if stored != self._stored:
                unlock = replace(self._unlock, passphrase=self._lock.passphrase or self._unlock.passphrase)
                self._take(*unlock.load(stored))
                self._stored = stored

    def find(self, parameters: Parameters) -> Master | None:
        if parameters.command_key not in self._readers:
            with suppress(InputError):  # It may be half copied.
                self._read_again()
        seed = self._seeds.get(parameters.signing_key)
        if seed and parameters.fingerprint not in self._masters:
            self._masters[parameters.fingerprint] = Master(seed, parameters)
        return self._masters.get(parameters.fingerprint)

    def has(self, parameters: Parameters) -> bool:
        return self.find(parameters) is not None

    def has_seed_beyond(self, generations: Iterable[Parameters]) -> bool:
        """Whether the newest key here is of none of these generations."""
        return list(self._seeds)[-1] not in {each.signing_key for each in generations}

    def of(self, parameters: Parameters) -> Master:
        if master := self.find(parameters):
            return master
        raise lacking(parameters)

    def reader(self, parameters: Parameters) -> X25519PrivateKey | None:
        """The key that reads a generation's commands and journal pages. It outlasts erasing."""
        self.find(parameters)
        return self._readers.get(parameters.command_key)

    def check_is_of(self, base: Parameters) -> None:
        if self.reader(base) is None:
            raise InputError(f"{self._path}: it is the master key of another authority")

    def key_file(self, holder: Holder, lineage: Lineage, bus: str, wrap_to: str | None) -> bytes:
        """Only ever for a holder whose entry is on the bus."""
        held = [each for each in lineage.generations if each.number in holder.leaves and not each.erased]
        if not held:
            raise InputError("that key's generations are erased; enrol the name again")
        text = KeySet(tuple(self.of(each.parameters).holders_key(holder, bus) for each in held), lineage).to_text()
        return core.age_lock(text, recipient=wrap_to) if wrap_to else text

    def _write(self, secrets: Secrets, lock: Lock) -> None:
        stored = lock.store(secrets)
        write_secret(self._path, stored, replace=True)
        with self._guard:
            self._take(secrets, lock)
            self._stored = stored

    def relock(self, lock: Lock) -> None:
        self._read_again()
        self._write(self._secrets, lock)

    def add(self, seed: bytes) -> None:
        self._read_again()
        self._write(Secrets.of((*self._secrets.seeds, seed), self._secrets.journal_keys), self._lock)

    def keep_only(self, generations: Iterable[Parameters]) -> None:
        self._read_again()
        wanted = {each.signing_key for each in generations}
        kept = tuple(seed for key, seed in self._seeds.items() if key in wanted)
        self._write(Secrets.of(kept, self._secrets.journal_keys), self._lock)

    def drop_erased(self, lineage: Lineage) -> None:
        """Keeps of each only what reads its journal."""
        erased = {each.parameters.signing_key for each in lineage.generations if each.erased}
        if erased.isdisjoint(self._seeds):
            return
        self._read_again()
        kept = tuple(seed for key, seed in self._seeds.items() if key not in erased)
        readers = [command_key_of(seed).private_bytes_raw() for key, seed in self._seeds.items() if key in erased]
        if not kept:
            raise lacking(lineage.newest.parameters)
        if readers:
            self._write(Secrets.of(kept, (*self._secrets.journal_keys, *readers)), self._lock)
