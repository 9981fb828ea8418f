"""A secret's value, as a program gets it."""

from dataclasses import field
from typing import TYPE_CHECKING, Self

from keytide.runtime.frozen import frozen

if TYPE_CHECKING:
    from keytide.schemas.secrets.contents import Contents
    from keytide.schemas.secrets.record import Version


@frozen
class SecretValue:
    """One version of a secret.

    Attributes:
        value: Its bytes. For one that has parts, all of them in turn.
        parts: By name. It is empty for a plain value.
        version: The same on the publisher and on every device.
        period: From which it is in force: on the publisher, and on a device as far as it can tell.
    """

    value: bytes = field(repr=False)
    parts: dict[str, bytes] = field(repr=False)
    version: str
    period: int

    @classmethod
    def of(cls, contents: "Contents", version: "Version", period: int) -> Self:
        """It is no part of the public API."""
        parts = {name: contents.part(name) for name in contents.names}
        return cls(contents.part(None), parts, str(version), period)
