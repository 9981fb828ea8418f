"""The errors under their public path. They are defined further down, so that every layer can raise them."""

from keytide.reporting.errors import (
    AlarmError,
    BehindError,
    ClockError,
    HomeError,
    InputError,
    KeytideError,
    NoKeyError,
    ProofError,
    RefusedError,
    RevokedError,
    SignerError,
    UnavailableError,
    UnconfirmedError,
    VersionError,
)

__all__ = [
    "AlarmError",
    "BehindError",
    "ClockError",
    "HomeError",
    "InputError",
    "KeytideError",
    "NoKeyError",
    "ProofError",
    "RefusedError",
    "RevokedError",
    "SignerError",
    "UnavailableError",
    "UnconfirmedError",
    "VersionError",
]
