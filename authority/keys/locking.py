"""`master.key`: the seed of each generation, in the clear or under a lock."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Self

from keytide.authority.keys.master_key import check_recipient
from keytide.native import core
from keytide.reporting.errors import InputError
from keytide.schemas.age.ciphertext import locked
from keytide.schemas.age.identities import unlock_and_name, unlock_with_any
from keytide.schemas.codec import armor
from keytide.schemas.codec.records import Record
from keytide.storage.files import expanded, secret_from_environment, spellings
from keytide.storage.streams import StrPath

Secret = Annotated[bytes, 32]
_PASSPHRASE = "KEYTIDE_PASSPHRASE"


@dataclass(frozen=True, repr=False)
class Secrets(Record):
    KIND = "master-key"
    ADDED_IN_2 = ("later_seeds", "journal_keys")

    seed: Secret
    """The oldest that is not erased."""
    later_seeds: tuple[Secret, ...] = ()
    journal_keys: tuple[Secret, ...] = ()
    """What is left of erased generations: the keys that read their part of the journal."""

    @property
    def seeds(self) -> tuple[bytes, ...]:
        return (self.seed, *self.later_seeds)

    @classmethod
    def of(cls, seeds: tuple[bytes, ...], journal_keys: tuple[bytes, ...]) -> Self:
        return cls(seeds[0], seeds[1:], journal_keys)


@dataclass(frozen=True)
class Lock:
    """How to keep the master key. With neither argument, it is kept in the clear.

    Args:
        passphrase: To lock it under.
        recipient: An age or SSH public key to lock it to.
    """

    passphrase: str | None = field(default=None, repr=False)
    recipient: str | None = None

    def store(self, secrets: Secrets) -> bytes:
        """The contents of `master.key` under this lock."""
        text = armor.wrap(Secrets.KIND, secrets.encode())
        if self.recipient is not None:
            if self.passphrase is not None:
                raise InputError("keep the master key under a passphrase or an age recipient, not both")
            return core.age_lock(text, recipient=check_recipient(self.recipient))
        if self.passphrase == "":
            raise InputError("the passphrase is empty")
        return core.age_lock(text, passphrase=self.passphrase) if self.passphrase else text


@dataclass(frozen=True)
class Unlock:
    """How to open a locked master key. What is not given here is looked for in the environment.

    Args:
        passphrase: That it is under.
        identity: The file of the age or SSH private key that it is locked to.
        ask: Is called for the passphrase if there is no other.
    """

    passphrase: str | None = field(default=None, repr=False)
    identity: StrPath | None = None
    ask: Callable[[], str] | None = None

    def load(self, stored: bytes) -> tuple[Secrets, Lock]:
        """With the lock that it was under."""
        lock = Lock()
        if ciphertext := locked(stored):
            if b"\n-> scrypt " in ciphertext.header:
                stored, passphrase = unlock_with_any(ciphertext.whole(), spellings(self._passphrase(), _PASSPHRASE))
                lock = Lock(passphrase=passphrase)
            elif identity := self.identity or expanded(os.environ.get("KEYTIDE_MASTER_IDENTITY", "")):
                stored, recipient = unlock_and_name(identity, ciphertext.whole())
                lock = Lock(recipient=recipient)
            else:
                raise InputError("it is locked to an age key; set KEYTIDE_MASTER_IDENTITY to the identity's file")
        return Secrets.decode(armor.unwrap(stored)), lock

    def _passphrase(self) -> str:
        passphrase = self.passphrase or secret_from_environment(_PASSPHRASE) or (self.ask and self.ask())
        if not passphrase:
            raise InputError("it is under a passphrase; set KEYTIDE_PASSPHRASE or KEYTIDE_PASSPHRASE_FILE")
        return passphrase
