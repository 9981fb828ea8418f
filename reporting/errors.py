"""Every error that Keytide raises on purpose. The text names the cause and, where there is one, the cure."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from keytide.reporting.text import name_of


class KeytideError(Exception):
    exit_status = 1

    def __init__(self, *arguments: object, public: str | None = None) -> None:
        super().__init__(*arguments)
        self.public = public
        """The cause in our own words alone, for a page that has no login."""


class InputError(KeytideError):
    """A file, record, name or option is not acceptable."""


class VersionError(InputError):
    """Written by a newer Keytide."""


class HomeError(InputError):
    """A home is absent, or a key in it is damaged. That says nothing about the ciphertext."""


class SignerError(KeytideError):
    """A message opened, but is not signed by a required signer."""


class ProofError(SignerError):
    """A proof or a token is false, too old, or not of a required name or group."""


class RefusedError(KeytideError):
    """The authority will not do this, and has changed nothing."""


class BehindError(RefusedError):
    """The registry lacks something that the bus proves happened."""


class ClockError(RefusedError):
    """This machine's clock is provably behind, or too far past the last sealed period."""


class AlarmError(KeytideError):
    """Two links lead from one generation. Nothing is sent until the user trusts one."""


class UnavailableError(KeytideError):
    """The bus, the registry or the home cannot be reached or written. Trying again may work."""


class UnconfirmedError(UnavailableError):
    """A message may be on the bus, or may not. Posting `prepared` again cannot double it."""

    prepared: Any = None


class NoKeyError(KeytideError):
    """No held key opens it."""

    exit_status = 3


class RevokedError(KeytideError):
    """This key is revoked."""

    exit_status = 4


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Puts a file's name, or a row, in front of any complaint about input."""
    try:
        yield
    except HomeError:
        raise
    except InputError as error:
        raise type(error)(f"{name_of(subject)}: {error}") from None


def explain_in_public(error: BaseException) -> str:
    """Holds no text from outside: a server's error may quote a holder's name."""
    if isinstance(error, KeytideError) and error.public:
        return error.public
    if isinstance(error, BehindError | ClockError):
        return str(error)  # Our own sentences, and numbers.
    return "a file, the bus or the registry cannot be used; the log says why"


def explain(error: BaseException) -> str:
    cause = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return "\n".join([cause, *getattr(error, "__notes__", ())])
