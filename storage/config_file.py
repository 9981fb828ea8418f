"""Finds `keytide.toml`, and cuts each `[[secret]]` out of it, so that a fault in one stops nothing else."""

import os
import re
import stat
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from keytide.reporting.errors import InputError, about
from keytide.storage.files import expanded, is_ordinary
from keytide.storage.toml_file import TOML_SIZE, read_toml_text, toml_text

NAME = "keytide.toml"
_HEADER = re.compile(r"""\s*\[[\w\s."'-]+\]\s*(#.*)?""")
_SECRET_HEADER = re.compile(r"\s*\[\s*(\[|secret)", re.IGNORECASE)
_SECRET_KEY = re.compile(r"\s*(name|from|group|path|part|reload|mode|owner|max_age)\s*=")
_NOTHING = re.compile(r"\s*(version\s*=.*|#.*)?")


@dataclass(frozen=True)
class Block:
    line: int
    """Of its header, from 1."""
    lines: list[str]


@dataclass(frozen=True)
class Config:
    settings: str
    """With empty lines in place of the blocks, so that the others keep their numbers."""
    blocks: list[Block]

    @property
    def has_only_secrets(self) -> bool:
        return bool(self.blocks) and all(map(_NOTHING.fullmatch, self.settings.split("\n")))


def split_config(text: str) -> Config:
    """A block also begins where its header is misspelt or missing."""
    rest, blocks, is_inside = list[str](), list[Block](), False
    for number, line in enumerate(text.split("\n"), 1):
        if _SECRET_HEADER.match(line) or (not is_inside and _SECRET_KEY.match(line)):
            blocks.append(Block(number, []))
            is_inside = True
        elif _HEADER.fullmatch(line):
            is_inside = False
        if is_inside:
            blocks[-1].lines.append(line)
        rest.append("" if is_inside else line)
    return Config("\n".join(rest), blocks)


def read_config(path: Path) -> Config:
    return split_config(read_toml_text(path))


def read_with_its_owner(path: Path) -> tuple[Config, os.stat_result | None]:
    """Both are of one open file, which no one can swap in between. A pipe that the caller has named has no owner."""
    if path == _chosen_file() and not is_ordinary(path):
        return read_config(path), None
    with about(path):
        try:
            with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
                found = os.fstat(file.fileno())
                if not stat.S_ISREG(found.st_mode) or found.st_size > TOML_SIZE:
                    raise InputError(f"it is not an ordinary file of at most {TOML_SIZE:,} bytes")
                return split_config(toml_text(file.read(TOML_SIZE))), found
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror}") from None


def _chosen_file() -> Path | None:
    chosen = os.environ.get("KEYTIDE_CONFIG")
    return Path(expanded(chosen)).absolute() if chosen else None


def _has_settings(path: Path) -> bool:
    with suppress(InputError):
        return not read_config(path).has_only_secrets
    return os.path.exists(path)


def settings_file(directory: Path | None) -> Path | None:
    """A home's file that only lists secrets does not hide the user's."""
    if chosen := _chosen_file():
        return chosen
    user = Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "keytide", NAME)
    if directory and _has_settings(directory / NAME):
        return directory / NAME
    return user if os.path.exists(user) else None


def files_of(home: Path) -> list[Path]:
    """Those that may list its secrets: its own, and the one with its settings."""
    found = [path.absolute() for path in (home / NAME, settings_file(home)) if path and os.path.lexists(path)]
    return list({os.path.realpath(path): path for path in found}.values())


def may_list_secrets(home: Path) -> bool:
    """A file that cannot be read may."""
    try:
        return any(read_config(path).blocks for path in files_of(home))
    except InputError:
        return True
