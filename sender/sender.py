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
from keytide.schemas.proofs.proof import NameSigner
from keytide.schemas.rotation.lineage import Lineage
from keytide.sender.encryptor import TOO_EARLY, Encryptor
from keytide.storage.streams import StrPath, patient_reader, write_all

if TYPE_CHECKING:
    from keytide.sender.outbox import Outbox

_BLOCK = 256 * limits.KIB


class Sender(Encryptor):
    """Encrypts to a name or a group, and a time. Make one with `load`.

    Threads and processes can share it. It gets faster after the first few dozen messages, so keep it. Nothing tells a
    sender whether a name is enrolled.
    """

    def __reduce__(self) -> tuple[object, tuple[Lineage]]:
        return partial(type(self), clock=self.clock, random=self._random), (self.lineage,)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Reads an authority's public parameters.

        Args:
            path: Its `params.pub`.

        Raises:
            InputError: The file cannot be read, or is damaged.
        """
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
        signer: SigningKey | NameSigner | None = None,
        pad: bool = False,
    ) -> bytes:
        """Makes a message for one name or one group. It contacts no one, though a signer by name may fetch an update.

        Args:
            plaintext: At most 16 MiB.
            to: A name.
            group: A group, in place of a name.
            at: A time in the period that it is for. The default is now.
            period: That period by its number, in place of `at`.
            show_period: Give up hiding the period, to spare the recipient a search.
            signer: From `Subscriber.signer`, to sign it by name. Or else a `SigningKey`.
            pad: Hide its length within a size class.

        Raises:
            InputError: A name, the time or the size is not acceptable, or that generation is stolen or erased.
            ClockError: The clock is before the authority's first period.
            AlarmError: Two links lead from one generation.
            RevokedError: The signer's key is revoked.
            UnavailableError: The signer lacks the current period's update.
        """
        recipient, ready = one_recipient(to, group), self.ready(signer)
        return self.make_message(plaintext, recipient, self._period(at, period), show_period, ready, pad)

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
        """Streams an age file of any size. It contacts no one.

        Args:
            source: The plaintext.
            target: Where the file goes.
            to: Names.
            group: Groups.
            age_recipients: age or SSH public keys, which open it without Keytide, and cannot be revoked.
            at: A time in the period that it is for. The default is now.
            period: That period by its number, in place of `at`.
            show_period: Give up hiding the period, to spare the recipient a search.
            armor: Write it as text.

        Raises:
            InputError: A name, the time or the size is not acceptable, or that generation is stolen or erased.
            ClockError: The clock is before the authority's first period.
            AlarmError: Two links lead from one generation.
        """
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

    def outbox(self, bus: StrPath, *, member: NameSigner | None = None, member_of: str | None = None) -> "Outbox":
        """Opens the way to the authority's message topic, for `async with`.

        Args:
            bus: Kafka, a relay's address, or the path of an embedded bus.
            member: From `Subscriber.signer`, for a relay that takes mail from members only. The relay learns only that
                some member of its group is posting. The default is the signer of the last message that had one.
            member_of: The one group to prove to a relay. By default it is whichever the relay asks for.

        Raises:
            InputError: The address or the connection settings are not acceptable.
        """
        from keytide.sender.membership import Membership
        from keytide.sender.outbox import Outbox

        return Outbox(self, bus, Membership(member, member_of))
