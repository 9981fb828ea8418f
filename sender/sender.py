"""Encryption to a name or a group, and a time. It needs the public parameters and nothing else."""

import warnings
from collections.abc import Iterable
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, BinaryIO, Self

from keytide.native import core
from keytide.reporting.errors import InputError, about
from keytide.schemas import limits
from keytide.schemas.age.payload import NONCE_SIZE, encrypt_payload
from keytide.schemas.age.recipients import age_recipient
from keytide.schemas.codec.armor import AGE, wrap_stream
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.mail.message import STANZA_TAG
from keytide.schemas.names import one_recipient, recipients, several
from keytide.schemas.periods import Moment
from keytide.schemas.rotation.lineage import Lineage
from keytide.sender.encryptor import TOO_EARLY, Encryptor
from keytide.storage.streams import StrPath, patient_reader, write_all

if TYPE_CHECKING:
    from keytide.sender.outbox import Outbox

_BLOCK = 256 * limits.KIB


class Sender(Encryptor):
    """Threads and processes can share it. It gets faster after the first few dozen messages, so keep it.

    Without `at` or `period`, a message is for the current period. `show_period` gives that secret
    up, and spares the recipient a search. Nothing tells a sender whether a name is enrolled.
    """

    def __reduce__(self) -> tuple[object, tuple[Lineage]]:
        return partial(type(self), clock=self.clock, random=self._random), (self.lineage,)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        lineage = Lineage.load(path)
        with about(path):
            return cls(lineage)

    def _period(self, at: Moment | None, period: int | None) -> int:
        """A program with a sound clock may name any period by its number, as tests and benchmarks do."""
        now, schedule, first = self.clock(), self.parameters.schedule, self.parameters.first_period
        if period is not None and period < first <= schedule.period_at(now):
            warnings.warn(TOO_EARLY.format(period), stacklevel=3)
            return schedule.choose(now, at, period)
        return self.choose_period(at, period)

    def encrypt(
        self,
        plaintext: bytes,
        *,
        to: str | None = None,
        group: str | None = None,
        at: Moment | None = None,
        period: int | None = None,
        show_period: bool = False,
        signer: SigningKey | None = None,
        pad: bool = False,
    ) -> bytes:
        """A message for one name or one group. `pad` hides its length within a size class."""
        chosen = self._period(at, period)
        return self.make_message(plaintext, one_recipient(to, group), chosen, show_period, signer, pad)

    def encrypt_file(
        self,
        source: BinaryIO,
        target: BinaryIO,
        *,
        to: str | Iterable[str] | None = None,
        group: str | Iterable[str] | None = None,
        age_recipients: str | Iterable[str] | None = None,
        at: Moment | None = None,
        period: int | None = None,
        show_period: bool = False,
        armor: bool = False,
    ) -> None:
        """Streams an age file of any size. `age_recipients` can open it without Keytide, revoked or not."""
        readers, others = recipients(to, group), list(map(age_recipient, several(age_recipients)))
        chosen = self._period(at, period)
        if not 1 <= len(readers) + len(others) <= limits.STANZAS:
            raise InputError(f"a file is for 1 to {limits.STANZAS} recipients; a group reaches any number of holders")

        file_keys = []

        def wrap(file_key: bytes) -> list[tuple[str, bytes]]:
            file_keys.append(file_key)
            return [(STANZA_TAG, self.make_message(file_key, reader, chosen, show_period)) for reader in readers]

        try:
            header = core.write_age_header(wrap, others)
        except core.AgeError as error:
            raise InputError(f"cannot use the age recipient: {error}") from None
        read = patient_reader(source)
        payload = encrypt_payload(file_keys[0], header[-NONCE_SIZE:], iter(lambda: read(_BLOCK), b""))
        pieces: Iterable[bytes] = chain([header], payload)
        for piece in wrap_stream(AGE, pieces) if armor else pieces:
            write_all(target, piece)

    def outbox(self, bus: StrPath) -> "Outbox":
        """For `async with`: puts messages on the authority's shared topic, directly or through a relay."""
        from keytide.sender.outbox import Outbox

        return Outbox(self, bus)
