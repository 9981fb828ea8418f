"""The age container for values that fit in memory: key files and the master key."""

from collections.abc import Sequence
from io import BytesIO

from keytide.native import core


def lock(data: bytes, *, recipients: Sequence[str] = (), passphrase: str | None = None) -> bytes:
    """The armoured form."""
    output = BytesIO()
    core.age_encrypt(BytesIO(data).read, output.write, recipients=recipients, passphrase=passphrase, armor=True)
    return output.getvalue()


def unlock(data: bytes, *, identity_text: str = "", passphrase: str | None = None) -> bytes:
    """Takes the binary form, and the text of an age identity file."""
    lines = [line.strip() for line in identity_text.splitlines()]
    identities = [line for line in lines if line.startswith("AGE-SECRET-KEY-")]
    if not identities and passphrase is None:
        raise core.AgeError("the identity file holds no AGE-SECRET-KEY- line")
    output = BytesIO()
    core.age_decrypt(BytesIO(data).read, output.write, identities=identities, passphrase=passphrase)
    return output.getvalue()
