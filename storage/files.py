"""Reading whole files, within a limit."""

import os

from keytide.reporting.errors import InputError, about
from keytide.storage.encodings import decode_text
from keytide.storage.streams import StrPath, open_input

TEXT_FILE_SIZE = 4 << 20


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


def secret_from_environment(variable: str) -> str | None:
    """From the file that `VARIABLE_FILE` names, or else from `VARIABLE`."""
    if path := os.environ.get(f"{variable}_FILE"):
        return read_text(path).strip("\n")
    return os.environ.get(variable)


def is_there(path: StrPath) -> bool:
    """Unlike `os.path.exists`, it does not take a lack of permission for a lack of the file."""
    try:
        os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        raise InputError(f"cannot reach {os.fspath(path)} as user {os.geteuid()}: {error.strerror}") from None
    return True
