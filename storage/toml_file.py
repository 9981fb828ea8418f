"""Small TOML files, as editors save them. An unknown key is an error: it is most likely a typo."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from keytide.reporting.errors import InputError, about
from keytide.reporting.text import quoted
from keytide.storage.encodings import decode_text
from keytide.storage.files import read_again
from keytide.storage.versions import VERSION, check_version

_TYPE_NAMES = {str: "text in quotes", int: "a whole number", bool: "true or false"}


def read_toml(path: Path, types: Mapping[str, type]) -> dict[str, Any]:
    """The values by dotted key, such as `kafka.tls`."""
    with about(path):
        try:
            document = tomllib.loads(decode_text(read_again(path, 64 * 1024)).rstrip("\x1a"))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is not valid TOML: {error}") from None
        except (RecursionError, ValueError):
            raise InputError("it is nested too deeply, or holds an endless number") from None
        version = document.pop("version", VERSION)
        check_version(version if isinstance(version, int) else 0, "file")
        values: dict[str, Any] = {}
        for key, value in document.items():
            values |= {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
        for key, value in values.items():
            if key not in types:
                raise InputError(f"{quoted(key)} is not a setting; the settings are {', '.join(types)}")
            if type(value) is not types[key]:
                raise InputError(f"{key} must be {_TYPE_NAMES[types[key]]}")
            if isinstance(value, str) and "\0" in value:
                raise InputError(f"{key} holds a zero character")
        return values
