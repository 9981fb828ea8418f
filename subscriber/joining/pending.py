"""What a join keeps on disk before it sends anything, so that it can be killed and run again."""

import os
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from keytide.reporting.errors import InputError, about
from keytide.reporting.text import quoted
from keytide.runtime.frozen import frozen
from keytide.schemas.codec import bech32
from keytide.schemas.codec.records import Record
from keytide.schemas.names import holder_id, holder_title
from keytide.storage.files import is_there, read_limited, read_text
from keytide.storage.outputs import write_secret
from keytide.subscriber.home.layout import OWN_IDENTITY

_NOTE = "joining"
_NOTE_WHEN_DONE = "joined"
_SECRET_PREFIX = "age-secret-key-"


@frozen
class Asked(Record):
    KIND = "joining"

    ticket: bytes
    name: str
    device: str | None
    makes_the_identity: bool
    """One that was there before may serve for other things, and is never deleted."""


class Pending:
    def __init__(self, home: Path) -> None:
        self.identity, self._note, self._done = home / OWN_IDENTITY, home / _NOTE, home / _NOTE_WHEN_DONE
        self.was_begun = is_there(self._note)
        self._made_the_identity = False

    def begin(self, ticket: bytes, name: str, device: str | None) -> str:
        """Gives the public half of the home's age key."""
        secret = self._stored_secret() if is_there(self.identity) else None
        asked = Asked(ticket, name, device, makes_the_identity=secret is None)
        if self.was_begun:
            asked = self._the_same_as_before(asked)
        else:
            write_secret(self._note, asked.encode(), adopt=True)
        self._made_the_identity = asked.makes_the_identity
        if secret is None:
            secret = os.urandom(32)
            write_secret(self.identity, bech32.encode(_SECRET_PREFIX, secret).upper().encode() + b"\n", adopt=True)
        return bech32.encode("age", X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw())

    def _stored_secret(self) -> bytes:
        lines = [line for line in read_text(self.identity).split() if line.lower().startswith(_SECRET_PREFIX)]
        with about(self.identity):
            secret = bech32.decode(_SECRET_PREFIX, lines[0] if lines else "")
            if len(secret) != 32:
                raise InputError("it is no age key")
        return secret

    def _the_same_as_before(self, asked: Asked) -> Asked:
        """Another name would take another use, and leave a live key that no one has."""
        with about(self._note):
            earlier = Asked.decode(read_limited(self._note))
        if (earlier.ticket, earlier.name, earlier.device) != (asked.ticket, asked.name, asked.device):
            whom = quoted(holder_title(holder_id(earlier.name, earlier.device or "")))
            raise InputError(
                f"an interrupted join as {whom}, with the ticket {earlier.ticket.hex()}, may have gone through; "
                f"run that again to finish it, or delete {self._note.parent}, after which the name may need "
                "`enroll --reissue`"
            )
        return earlier

    def finish(self) -> None:
        self._note.replace(self._done)

    def finished(self) -> Asked | None:
        """None if the home's key came in another way."""
        if not is_there(self._done):
            return None
        with about(self._done):
            return Asked.decode(read_limited(self._done))

    def give_up(self) -> None:
        """Once no live key is wrapped to the age key."""
        with suppress(OSError):
            if self._made_the_identity:
                self.identity.unlink(missing_ok=True)
            self._note.unlink(missing_ok=True)
