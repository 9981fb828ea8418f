"""Reads each `[[secret]]` of a home's configuration. A fault names its line, and leaves the others alone."""

import grp
import os
import pwd
import re
import shlex
import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from keytide.reporting.errors import InputError
from keytide.reporting.text import quoted
from keytide.schemas.key_file import KeyFile
from keytide.schemas.names import Recipient, canonical
from keytide.schemas.periods import parse_duration
from keytide.schemas.secrets.contents import check_part
from keytide.schemas.secrets.place import Place, canonical_secret
from keytide.storage.config_file import Block, files_of, read_with_its_owner
from keytide.storage.files import expanded
from keytide.storage.toml_file import parse_toml
from keytide.subscriber.home.home import Home

T = TypeVar("T")

_REQUIRED = ("name", "from", "path")
_KEYS = (*_REQUIRED, "group", "part", "reload", "mode", "owner", "max_age")
_HEADER = re.compile(r"\s*\[\[\s*secret\s*\]\]\s*(#.*)?")
_BARE_NUMBER = re.compile(r"(\s*(?:mode|owner)\s*=\s*)([0-9o]+)\s*(#.*)?")
_OF_A_SHELL = {"&&", "||", "|", ";", "&", ">", ">>", "<"}
_OF_A_HOME = re.compile(r"keys|keytide\.toml|params\.pub|identity\.txt|.*\.(db(-wal|-shm)?|lock|sock)")


@dataclass(frozen=True)
class Owner:
    """-1 leaves it as the system makes it."""

    user: int = -1
    group: int = -1


@dataclass(frozen=True)
class Wanted:
    place: Place
    path: Path
    part: str | None
    mode: int
    owner: Owner
    reload: tuple[str, ...]
    max_age: int


@dataclass(frozen=True)
class Faulty:
    """With as much of it as can be read."""

    fault: str
    name: str | None = None
    publisher: str | None = None
    names_a_part: bool = False

    def may_be_a_part_of(self, place: Place) -> bool:
        has_its_name = self.names_a_part if self.name is None else self.name == place.name
        return has_its_name and self.publisher in (None, place.publisher)


@dataclass(frozen=True)
class SecretsConfig:
    wanted: tuple[Wanted, ...] = ()
    faulty: tuple[Faulty, ...] = ()
    distrust: str | None = None
    """Why none of it may be acted on."""


def recipient_in(key: KeyFile, group: str | None) -> Recipient:
    recipient = Recipient(key.name) if group is None else Recipient(canonical(group), is_group=True)
    if recipient not in key.recipients:
        raise InputError(f"this home's key is not in the {recipient}")
    return recipient


def _true_place(path: Path) -> Path:
    """A link in the file's own place is replaced, so only those above it count."""
    return Path(os.path.realpath(path.parent), path.name)


def _mode(text: str) -> int:
    if not re.fullmatch(r"(0o?)?[4-7][0-7]{2}", text):
        raise InputError('a mode is three octal digits, such as "0640", and lets the owner read')
    return int(text[-3:], 8)


def _id_of(text: str, kind: str, look_up: Callable[[str], int]) -> int:
    if not text:
        return -1
    with suppress(KeyError):
        return look_up(text)
    if re.fullmatch("[0-9]{1,9}", text):
        return int(text)
    raise InputError(f"this machine has no {kind} {quoted(text)}")


def _owner(text: str) -> Owner:
    user, _, group = text.partition(":")
    return Owner(
        _id_of(user, "user", lambda name: pwd.getpwnam(name).pw_uid),
        _id_of(group, "group", lambda name: grp.getgrnam(name).gr_gid),
    )


def _command(text: str) -> tuple[str, ...]:
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"cannot split the command: {error}") from None
    if not words:
        raise InputError("it names no program")
    if _OF_A_SHELL.intersection(words) or any(word.startswith(("$", "`")) for word in words[1:] if "-c" not in words):
        raise InputError("it is run with no shell; for one, write reload = \"sh -c '...'\"")
    return (expanded(words[0]), *words[1:])


class _Reader:
    """Of one block."""

    def __init__(self, home: Home, file: Path, block: Block) -> None:
        self._home, self._file, self._block = home, file, block
        self._values: dict[str, object] = {}

    def _said(self, key: str) -> str | None:
        """A name, even in a block that is not valid TOML."""
        pattern = re.compile(rf"""\s*{key}\s*=\s*(["'])(.*?)\1""")
        for found in filter(None, map(pattern.match, self._block.lines)):
            with suppress(InputError):
                return canonical(found[2])
        return None

    def as_faulty(self, error: InputError) -> Faulty:
        return Faulty(str(error), self._said("name"), self._said("from"), self._said("part") is not None)

    def fault(self, key: str, text: object) -> InputError:
        starts = re.compile(rf"""\s*["']?{re.escape(key)}["']?\s*[=.]""")
        found = (index for index, line in enumerate(self._block.lines) if key and starts.match(line))
        return InputError(f"{self._file}, line {self._block.line + next(found, 0)}: {text}")

    def _parse(self) -> None:
        header, *lines = self._block.lines
        if not _HEADER.fullmatch(header):
            raise self.fault(
                "", "a secret begins with [[secret]]: spelt so, in two pairs of brackets, on a line of its own"
            )
        # People write a mode as 0640 or 640, and mean octal.
        lines = [f'{bare[1]}"{bare[2]}"' if (bare := _BARE_NUMBER.fullmatch(line)) else line for line in lines]
        try:
            self._values = parse_toml("\n" * self._block.line + "\n".join(lines) + "\n")
        except InputError as error:
            line = re.search(r"at line (\d+)", str(error))
            raise InputError(f"{self._file}, line {line[1] if line else self._block.line}: {error}") from None
        for key, value in self._values.items():
            if key not in _KEYS:
                raise self.fault(key, f"{quoted(key)} is not a setting of a secret; those are {', '.join(_KEYS)}")
            if not isinstance(value, str) or not value.strip() or "\0" in value:
                raise self.fault(key, f"{key} must be text in quotes, and not empty")
        for key in _REQUIRED:
            if key not in self._values:
                raise self.fault("", f"this secret has no {key}; each needs name, from and path")

    def _value(self, key: str, convert: Callable[[str], T], default: T) -> T:
        try:
            return convert(str(self._values[key])) if key in self._values else default
        except InputError as error:
            raise self.fault(key, f"{key}: {error}") from None

    def _path(self, text: str) -> Path:
        path, home = Path(os.path.abspath(self._file.parent / expanded(text))), self._home.path.resolve()
        if text.endswith("/") or not path.name:
            raise InputError("name a file, not a directory")
        if re.search(r"(^|/)\$[{A-Z]", text):
            raise InputError("variables are not expanded in it; write the path out, or begin it with ~")
        place = _true_place(path)
        if place.is_relative_to(home) and (place == home or _OF_A_HOME.fullmatch(place.relative_to(home).parts[0])):
            raise InputError("that is one of the home's own files")
        if place == self._file.resolve():
            raise InputError("that is the configuration itself")
        return path

    def read(self) -> Wanted:
        self._parse()
        key = self._home.current
        recipient = self._value("group", lambda group: recipient_in(key, group), Recipient(key.name))
        publisher, name = self._value("from", canonical, ""), self._value("name", canonical_secret, "")
        return Wanted(
            place=Place.of(key.parameters.id, publisher, recipient, name),
            path=self._value("path", self._path, Path()),
            part=self._value("part", check_part, None),
            mode=self._value("mode", _mode, 0o600),
            owner=self._value("owner", _owner, Owner()),
            reload=self._value("reload", _command, ()),
            max_age=self._value("max_age", parse_duration, 0),
        )


def _distrust(file: Path, found: os.stat_result) -> str | None:
    """Whoever can change the configuration chooses which files this user writes, and which commands it runs."""
    if found.st_mode & stat.S_IWOTH:
        return f"anyone may change {file}, so no secret is written; run `chmod o-w` on it, or use a directory in it"
    if os.geteuid() == 0 and found.st_gid and found.st_mode & stat.S_IWGRP:
        return f"its group may change {file}, so root writes no secret; run `chmod g-w` on it"
    if found.st_uid not in (0, os.geteuid()):
        return f"{file} is another user's, so no secret is written; run this as that user"
    return None


def load_secrets(home: Home) -> SecretsConfig:
    """Whoever can change the home chooses the values too, and could put a link in the configuration's place."""
    wanted, faulty, distrust = dict[Path, Wanted](), list[Faulty](), _distrust(home.path, home.path.stat())
    for file in files_of(home.path):
        try:
            config, found = read_with_its_owner(file)
        except InputError as error:
            faulty.append(Faulty(str(error)))
            continue
        if config.blocks and found:
            distrust = distrust or _distrust(file, found)
        for reader in (_Reader(home, file, block) for block in config.blocks):
            try:
                secret = reader.read()
                if wanted.setdefault(_true_place(secret.path), secret) is not secret:
                    raise reader.fault("path", "another secret has that path")
            except InputError as error:
                faulty.append(reader.as_faulty(error))
    return SecretsConfig(tuple(wanted.values()), tuple(faulty), distrust)
