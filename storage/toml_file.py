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

TOML_SIZE = 64 * 1024
_TYPE_NAMES = {str: "text in quotes", int: "a whole number", bool: "true or false"}


def toml_text(data: bytes) -> str:
    return decode_text(data).rstrip("\x1a")


def read_toml_text(path: Path) -> str:
    with about(path):
        return toml_text(read_again(path, TOML_SIZE))


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"it is not valid TOML: {error}") from None
    except (RecursionError, ValueError):
        raise InputError("it is nested too deeply, or holds an endless number") from None


def read_toml(path: Path, types: Mapping[str, type], text: str | None = None) -> dict[str, Any]:
    """The values by dotted key, such as `kafka.tls`. `text` is the file's, if it has been read."""
    text = read_toml_text(path) if text is None else text
    with about(path):
        document = parse_toml(text)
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
