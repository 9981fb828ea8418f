"""The recipient and identity strings that make age call `age-plugin-keytide`. Neither holds a secret."""

from typing import ClassVar, Self

from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec import bech32
from keytide.schemas.codec.records import Record


@frozen
class _PluginString(Record):
    PREFIX: ClassVar[str]

    def to_text(self) -> str:
        text = bech32.encode(self.PREFIX.lower(), self.encode())
        return text.upper() if self.PREFIX.isupper() else text

    @classmethod
    def parse(cls, text: str) -> Self:
        if len(text) > 2 * limits.PARAMETERS_SIZE:
            raise InputError(f"the {cls.KIND} is over the limit of {2 * limits.PARAMETERS_SIZE:,} characters")
        return cls.decode(bech32.decode(cls.PREFIX.lower(), text))


@frozen
class PluginRecipient(_PluginString):
    KIND = "recipient"
    PREFIX = "age1keytide"
    ADDED_IN_2 = ("later_parameters", "later_from")

    parameters: bytes
    name: str
    is_group: bool
    period: int | None
    """None for the period that is current at each use."""
    show_period: bool
    later_parameters: bytes | None = None
    """Of a generation that has been announced, and has not begun."""
    later_from: int = 0
    """Its first period. Without later parameters, the first period of `parameters` themselves."""


@frozen
class PluginIdentity(_PluginString):
    KIND = "identity"
    PREFIX = "AGE-PLUGIN-KEYTIDE-"

    home: bytes
    """An absolute path."""
