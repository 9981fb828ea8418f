"""Opens a secret that is wrapped to an age key or an SSH key."""

import os
from getpass import getpass

from keytide.native import core
from keytide.reporting.errors import InputError
from keytide.reporting.text import name_of
from keytide.storage.files import read_text, secret_from_environment
from keytide.storage.streams import StrPath

_PASSPHRASE = "KEYTIDE_IDENTITY_PASSPHRASE"


def _passphrase(identity: StrPath) -> str:
    if passphrase := secret_from_environment(_PASSPHRASE):
        return passphrase
    if not os.isatty(0):
        raise InputError(f"{name_of(identity)} is under a passphrase; set {_PASSPHRASE} or {_PASSPHRASE}_FILE")
    return getpass(f"Passphrase of {name_of(identity)}: ")


def unlock_and_name(identity: StrPath, wrapped: bytes) -> tuple[bytes, str]:
    """The secret, and the public half of the key that opened it. `identity` is the file of the private key."""
    keys = read_text(identity)
    try:
        try:
            return core.age_unlock_with_keys(wrapped, keys)
        except core.LockedIdentityError:
            return core.age_unlock_with_keys(wrapped, keys, _passphrase(identity))
    except core.AgeError as error:
        raise InputError(f"cannot unwrap it with {name_of(identity)}: {error}") from None


def unlock_with(identity: StrPath, wrapped: bytes) -> bytes:
    return unlock_and_name(identity, wrapped)[0]
