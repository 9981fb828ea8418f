"""The master key: a 32-byte seed, how it is kept on disk, and all that is derived from it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from keytide.authority.registry.contract import Holder
from keytide.native import core
from keytide.reporting.errors import InputError
from keytide.runtime.forking import cached
from keytide.schemas import armor
from keytide.schemas.age_recipients import age_recipient
from keytide.schemas.ciphertext import locked
from keytide.schemas.key_file import KeyFile
from keytide.schemas.parameters import Parameters
from keytide.schemas.records import Record
from keytide.schemas.signing import SigningKey
from keytide.scheme import ribe
from keytide.scheme.backend import load_backend
from keytide.scheme.derive import derive, identity_scalar
from keytide.scheme.tree import Tree
from keytide.storage.files import secret_from_environment
from keytide.storage.identities import unlock_with
from keytide.storage.streams import StrPath


@dataclass(frozen=True, repr=False)
class _Seed(Record):
    KIND = "master-key"
    seed: Annotated[bytes, 32]


def check_recipient(text: str) -> str:
    """An age recipient or an SSH public key, in the form that age takes."""
    recipient = age_recipient(text)
    try:
        core.check_age_recipient(recipient)
    except core.AgeError as error:
        raise InputError(str(error)) from None
    return recipient


@dataclass(frozen=True)
class Lock:
    """How to keep the master key: under a passphrase, to an age recipient, or (neither) in the clear."""

    passphrase: str | None = field(default=None, repr=False)
    recipient: str | None = None

    def store(self, seed: bytes) -> bytes:
        text = armor.wrap(_Seed.KIND, _Seed(seed).encode())
        if self.recipient is not None:
            if self.passphrase is not None:
                raise InputError("keep the master key under a passphrase or an age recipient, not both")
            return core.age_lock(text, recipient=check_recipient(self.recipient))
        if self.passphrase == "":
            raise InputError("the passphrase is empty")
        return core.age_lock(text, passphrase=self.passphrase) if self.passphrase else text


@dataclass(frozen=True)
class Unlock:
    """How to open a locked master key. What is not given here is looked for in the environment."""

    passphrase: str | None = field(default=None, repr=False)
    identity: StrPath | None = None
    ask: Callable[[], str] | None = None

    def load(self, stored: bytes) -> bytes:
        if ciphertext := locked(stored):
            try:
                if b"\n-> scrypt " in ciphertext.header:
                    stored = core.age_unlock(ciphertext.whole(), passphrase=self._passphrase())
                elif identity := self.identity or os.environ.get("KEYTIDE_MASTER_IDENTITY"):
                    stored = unlock_with(identity, ciphertext.whole())
                else:
                    raise InputError("it is locked to an age key; set KEYTIDE_MASTER_IDENTITY to the identity's file")
            except core.AgeError as error:
                raise InputError(str(error)) from None
        return _Seed.decode(armor.unwrap(stored)).seed

    def _passphrase(self) -> str:
        passphrase = self.passphrase or secret_from_environment("KEYTIDE_PASSPHRASE") or (self.ask and self.ask())
        if not passphrase:
            raise InputError("it is under a passphrase; set KEYTIDE_PASSPHRASE or KEYTIDE_PASSPHRASE_FILE")
        return passphrase


def _signer(seed: bytes) -> SigningKey:
    return SigningKey(derive("signing-key", 32, seed))


def _command_key(seed: bytes) -> X25519PrivateKey:
    return X25519PrivateKey.from_private_bytes(derive("command-key", 32, seed))


def make_parameters(seed: bytes, scheme: str, capacity: int, partitions: int, length: int, first: int) -> Parameters:
    public, _ = ribe.setup(ribe.SCHEMES[scheme], load_backend(), seed)
    signer, command_key = _signer(seed), _command_key(seed).public_key().public_bytes_raw()
    parameters = Parameters(
        scheme, capacity, partitions, length, first, *public.encode(), signer.public_bytes, command_key
    )
    return parameters.signed(signer)


class Master:
    def __init__(self, seed: bytes, parameters: Parameters) -> None:
        self.seed = seed
        self.parameters = parameters
        self.tree = Tree(parameters.capacity)
        self.signer = _signer(seed)
        self.command_key = _command_key(seed)
        if self.signer.public_bytes != parameters.signing_key:
            raise InputError("it is the master key of another authority")

    @cached
    def key(self) -> ribe.MasterKey:
        return ribe.setup(ribe.SCHEMES[self.parameters.scheme], load_backend(), self.seed)[1]

    def key_file(self, holder: Holder, bus: str, wrap_to: str | None = None) -> bytes:
        """The text of the holder's key file. Only ever for a holder whose entry is on the bus."""
        identities = [identity_scalar(holder.name, group=False)]
        identities += [identity_scalar(group, group=True) for group in holder.groups]
        paths = tuple(b"".join(ribe.pri_key_gen(self.key, self.tree, i, holder.leaf).values()) for i in identities)
        issued = self.parameters.schedule.period_at(holder.enrolled_ms / 1000)
        key = KeyFile(self.parameters.encode(), bus, holder.leaf, issued, holder.name, holder.groups, paths)
        text = key.signed(self.signer).to_text()
        return core.age_lock(text, recipient=wrap_to) if wrap_to else text
