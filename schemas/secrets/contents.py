"""A secret's value, as it lies inside the encryption."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from keytide.reporting.errors import InputError
from keytide.reporting.text import quoted
from keytide.schemas import limits
from keytide.schemas.codec.records import Record


def check_part(name: str) -> str:
    if not re.fullmatch(r"[a-z0-9][a-z0-9._-]{0,31}", name):
        raise InputError(f"a part's name is up to 32 small letters, digits and . _ -, which {quoted(name)} is not")
    return name


@dataclass(frozen=True, repr=False)
class Contents(Record):
    """Named parts, which change together. A plain value is one part with no name, and a withdrawn one has none."""

    KIND = "secret-contents"
    MAX_SIZE = limits.SECRET_SIZE + limits.KIB

    parts: tuple[tuple[str, bytes], ...]

    @classmethod
    def of(cls, value: bytes | Mapping[str, bytes]) -> Self:
        """Takes a copy, so the caller may use its buffer again."""
        named = {check_part(name): part for name, part in value.items()} if isinstance(value, Mapping) else {"": value}
        if not all(isinstance(part, bytes | bytearray | memoryview) for part in named.values()):
            raise TypeError("a secret's value must be bytes; for text, pass text.encode()")
        if not named:
            raise InputError("the value has no parts")
        contents = cls(tuple((name, bytes(part)) for name, part in named.items()))
        contents.validate()
        return contents

    def validate(self) -> None:
        names = [name for name, _ in self.parts]
        if len(names) > limits.SECRET_PARTS or len(set(names)) < len(names):
            raise InputError(f"a value has at most {limits.SECRET_PARTS} parts, each with a name of its own")
        for name, part in self.parts:
            if names != [""]:
                check_part(name)
            if not part:
                raise InputError(f"the part {quoted(name)} is empty" if name else "the value is empty")
        if sum(len(part) for _, part in self.parts) > limits.SECRET_SIZE:
            raise InputError(f"a secret's value is at most {limits.SECRET_SIZE:,} bytes")

    @property
    def is_withdrawn(self) -> bool:
        return not self.parts

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.parts if name)

    def part(self, name: str | None) -> bytes:
        """With no name, all of them in turn."""
        if name is None:
            return b"".join(part for _, part in self.parts)
        if name not in self.names:
            has = f"its parts are {', '.join(self.names)}" if self.names else "it was set without --part"
            raise InputError(f"the value has no part {quoted(name)}; {has}")
        return dict(self.parts)[name]


WITHDRAWN = Contents(())
