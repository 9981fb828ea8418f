"""Values that come by themselves: from files that are followed, or drawn at random."""

import os
import secrets
import string
import time
from collections.abc import Mapping

from keytide.reporting.errors import InputError, about
from keytide.schemas import limits
from keytide.schemas.secrets.contents import Contents
from keytide.storage.files import is_ordinary, read_limited
from keytide.storage.streams import StrPath
from keytide.subscriber.publishing.kept import Origin

FEWEST_RANDOM_BYTES = 16
_ALPHABET = string.ascii_letters + string.digits
_AT_REST_AFTER = 2
"""Seconds. A certificate and its key are written one after the other."""


def drawn(origin: Origin) -> Contents:
    """Unless it is binary, it can go into a header, an address or a command as it is."""
    size = origin.random_size
    if not FEWEST_RANDOM_BYTES <= size <= limits.SECRET_SIZE:
        raise InputError(f"a random value has {FEWEST_RANDOM_BYTES} to {limits.SECRET_SIZE:,} bytes")
    if origin.is_binary:
        return Contents.of(secrets.token_bytes(size))
    return Contents.of("".join(secrets.choice(_ALPHABET) for _ in range(size)).encode())


def read_files(files: Mapping[str, StrPath]) -> Contents:
    """By the part's name, which for a plain value is empty."""
    parts = {}
    for name, path in files.items():
        with about(path):
            parts[name] = read_limited(path, limits.SECRET_SIZE)
            if not parts[name]:
                raise InputError("it is empty, and a secret's value cannot be")
    return Contents.of(parts[""] if list(parts) == [""] else parts)


def following(files: Mapping[str, StrPath]) -> Origin:
    """Links are kept as they are, since certbot renews by moving one."""
    for path in files.values():
        if not is_ordinary(path):
            raise InputError(f"{os.fspath(path)} is not an ordinary file, so it cannot be followed")
    return Origin(tuple((name, os.fsencode(os.path.abspath(path))) for name, path in files.items()))


def _changed_at(path: str) -> float:
    try:
        return max(os.lstat(path).st_ctime, os.stat(path).st_ctime)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def time_to_rest(origin: Origin) -> float:
    """Seconds until the files may be taken to be whole, and of one another's."""
    ages = [time.time() - _changed_at(os.fsdecode(path)) for _, path in origin.files]
    return max([0, *(_AT_REST_AFTER - age for age in ages if age > -_AT_REST_AFTER)])


def read_at_rest(origin: Origin) -> Contents | None:
    """None while they are changing."""
    files = {name: os.fsdecode(path) for name, path in origin.files}
    if time_to_rest(origin):
        return None
    following(files)
    contents = read_files(files)
    return None if time_to_rest(origin) else contents
