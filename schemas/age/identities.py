"""Opens a secret that is under a passphrase, or wrapped to an age key or an SSH key."""

import os
from collections.abc import Sequence

from keytide.native import core
from keytide.reporting.errors import InputError, about
from keytide.reporting.text import name_of
from keytide.schemas.age.ciphertext import locked
from keytide.storage.encodings import decode_text
from keytide.storage.files import read_again, secret_from_environment, spellings
from keytide.storage.streams import StrPath

_PASSPHRASE = "KEYTIDE_IDENTITY_PASSPHRASE"


def unlock_with_any(data: bytes, passphrases: Sequence[str]) -> tuple[bytes, str]:
    """The secret, and the passphrase that opened it."""
    faults = []
    for passphrase in passphrases:
        try:
            return core.age_unlock(data, passphrase=passphrase), passphrase
        except core.AgeError as error:
            faults.append(str(error))
    raise InputError(faults[0])


def _passphrase(identity: StrPath) -> str:
    if passphrase := secret_from_environment(_PASSPHRASE):
        return passphrase
    if not os.isatty(0):
        raise InputError(f"{name_of(identity)} is under a passphrase; set {_PASSPHRASE} or {_PASSPHRASE}_FILE")
    from getpass import getpass

    return getpass(f"Passphrase of {name_of(identity)}: ")


def _keys_in(identity: StrPath) -> str:
    """The file may itself be an age file, as `age --passphrase` writes it."""
    with about(identity):
        data = read_again(identity)
        ciphertext = locked(data)
        if ciphertext is None:
            return decode_text(data)
    passphrase = _passphrase(identity)
    with about(identity):
        return decode_text(unlock_with_any(ciphertext.whole(), [passphrase])[0])


def unlock_and_name(identity: StrPath, wrapped: bytes) -> tuple[bytes, str]:
    """The secret, and the public half of the key that opened it. `identity` is the file of the private key."""
    keys = _keys_in(identity)
    try:
        try:
            return core.age_unlock_with_keys(wrapped, keys)
        except core.LockedIdentityError:
            return _unlock_with_an_ssh_key(wrapped, keys, spellings(_passphrase(identity), _PASSPHRASE))
    except core.AgeError as error:
        raise InputError(f"cannot unwrap it with {name_of(identity)}: {error}") from None


def _unlock_with_an_ssh_key(wrapped: bytes, keys: str, passphrases: Sequence[str]) -> tuple[bytes, str]:
    faults = []
    for passphrase in passphrases:
        try:
            return core.age_unlock_with_keys(wrapped, keys, passphrase)
        except core.AgeError as error:
            faults.append(error)
    raise faults[0]


def unlock_with(identity: StrPath, wrapped: bytes) -> bytes:
    return unlock_and_name(identity, wrapped)[0]
