"""Reading whole files, within a limit."""

import os

from keytide.reporting.errors import InputError, about
from keytide.storage.encodings import decode_text
from keytide.storage.streams import StrPath, descriptor_of, open_input

TEXT_FILE_SIZE = 4 << 20
_FROM_PIPES: dict[str, bytes] = {}


def read_limited(path: StrPath, limit: int = TEXT_FILE_SIZE) -> bytes:
    try:
        with open_input(path) as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"it is over the limit of {limit:,} bytes")
    return data


def read_text(path: StrPath) -> str:
    """A small text file, in whatever Unicode form it was saved."""
    with about(path):
        return decode_text(read_limited(path))


def read_again(path: StrPath, limit: int = TEXT_FILE_SIZE) -> bytes:
    """For a file that a process comes back to. A pipe can be read only once, so its contents are kept."""
    if is_ordinary(path):
        return read_limited(path, limit)
    if os.fspath(path) not in _FROM_PIPES:
        _FROM_PIPES[os.fspath(path)] = read_limited(path, limit)
    return _FROM_PIPES[os.fspath(path)]


def is_ordinary(path: StrPath) -> bool:
    """Whether another process, or this one later, finds the same file there."""
    return os.path.isfile(path) and descriptor_of(path) is None and os.fspath(path) not in _FROM_PIPES


def expanded(path: str) -> str:
    """With a `~` that no shell has seen, as in `--home=~/x`. What exists under that very name is meant as it is."""
    return path if os.path.lexists(path) else os.path.expanduser(path)


def without_line_ends(secret: str) -> str:
    """So that one secret is the same from a file, a variable and a prompt."""
    return secret.strip("\r\n")


def read_secret(path: StrPath) -> str:
    with about(path):
        return without_line_ends(decode_text(read_again(path)))


def secret_from_environment(variable: str) -> str | None:
    """From the file that `VARIABLE_FILE` names, or else from `VARIABLE`."""
    if path := os.environ.get(f"{variable}_FILE"):
        return read_secret(expanded(path))
    return without_line_ends(os.environ[variable]) if variable in os.environ else None


def spellings(passphrase: str, variable: str) -> list[str]:
    """It, and then the forms with line ends that an earlier release may have locked with."""
    bare = without_line_ends(passphrase)
    as_it_is = [text for text in [os.environ.get(variable, "")] if without_line_ends(text) == bare]
    return list(dict.fromkeys([passphrase, bare, *as_it_is, bare + "\n", bare + "\r\n", bare + "\r"]))


def is_there(path: StrPath) -> bool:
    """Unlike `os.path.exists`, it does not take a lack of permission for a lack of the file."""
    try:
        os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        raise InputError(f"cannot reach {os.fspath(path)} as user {os.geteuid()}: {error.strerror}") from None
    return True
