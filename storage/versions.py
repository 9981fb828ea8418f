"""The version that every stored format carries."""

from keytide.reporting.errors import InputError, VersionError

VERSION = 1


def check_version(version: int, what: str, newest: int = VERSION) -> None:
    if version > newest:
        raise VersionError(
            f"this {what} has format version {version}, and this Keytide knows {newest}; upgrade Keytide"
        )
    if version < VERSION:
        raise InputError(f"this {what} has no valid format version")
