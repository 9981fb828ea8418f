"""How a secret stands on a device."""

from enum import StrEnum

from keytide.runtime.frozen import frozen


class SecretState(StrEnum):
    CURRENT = "current"
    MISSING = "missing"
    """No value has come, or it is withdrawn."""
    STALE = "stale"
    """There is a newer value, or there may be one."""
    NOT_APPLIED = "not applied"
    """The file is not as it should be, or the reload command has not ended well."""
    MISCONFIGURED = "misconfigured"


@frozen
class SecretStatus:
    """One `[[secret]]` of a home's `keytide.toml`. It holds no value.

    Attributes:
        name: The secret's, or where it is in the configuration if that cannot be told.
        state: `current`, `missing`, `stale`, `not applied` or `misconfigured`.
        fault: Why it is not current.
        path: Of its file.
        version: Of the value that the home holds.
        period: In which that value was set.
        age: Seconds since that period began.
        pending_period: From when a newer value takes effect, if one has come.
    """

    name: str
    state: SecretState
    fault: str | None = None
    path: str | None = None
    version: str | None = None
    period: int | None = None
    age: int | None = None
    pending_period: int | None = None
