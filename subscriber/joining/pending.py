"""What a join keeps on disk before it sends anything, so that it can be killed and run again."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from keytide.reporting.errors import InputError, about
from keytide.reporting.text import quoted
from keytide.schemas.codec import bech32
from keytide.schemas.codec.records import Record
from keytide.schemas.names import holder_id, holder_title
from keytide.storage.files import is_there, read_limited, read_text
from keytide.storage.outputs import write_secret
from keytide.subscriber.home.layout import OWN_IDENTITY

_NOTE = "joining"
_SECRET_PREFIX = "age-secret-key-"


@dataclass(frozen=True)
class _Asked(Record):
    KIND = "joining"

    ticket: bytes
    name: str
    device: str | None


class Pending:
    def __init__(self, home: Path) -> None:
        self.identity, self._note = home / OWN_IDENTITY, home / _NOTE
        self.was_begun = is_there(self._note)
        self._is_ours = self.was_begun or not is_there(self.identity)

    def begin(self, ticket: bytes, name: str, device: str | None) -> str:
        """Gives the public half of the home's age key."""
        asked = _Asked(ticket, name, device)
        if self.was_begun:
            self._check_is_the_same(asked)
        if not is_there(self.identity):
            write_secret(
                self.identity, bech32.encode(_SECRET_PREFIX, os.urandom(32)).upper().encode() + b"\n", adopt=True
            )
        write_secret(self._note, asked.encode(), replace=True, adopt=True)
        lines = [line for line in read_text(self.identity).split() if line.lower().startswith(_SECRET_PREFIX)]
        with about(self.identity):
            secret = bech32.decode(_SECRET_PREFIX, lines[0] if lines else "")
            if len(secret) != 32:
                raise InputError("it is no age key")
        return bech32.encode("age", X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw())

    def _check_is_the_same(self, asked: _Asked) -> None:
        """Another name would take another use, and leave a live key that no one has."""
        with about(self._note):
            earlier = _Asked.decode(read_limited(self._note))
        if earlier != asked:
            whom = quoted(holder_title(holder_id(earlier.name, earlier.device or "")))
            raise InputError(
                f"an interrupted join as {whom}, with the ticket {earlier.ticket.hex()}, may have gone through; "
                f"run that again to finish it, or delete {self._note.parent} to start afresh"
            )

    def finish(self) -> None:
        self._note.unlink(missing_ok=True)

    def give_up(self) -> None:
        """Once no live key is wrapped to the age key."""
        with suppress(OSError):
            if self._is_ours:
                self.identity.unlink(missing_ok=True)
            self.finish()
