"""The two steps that every way of encrypting shares: choosing the period, and making one message."""

import os
import time
from collections.abc import Callable
from functools import partial

from keytide.reporting.errors import ClockError, InputError
from keytide.schemas.message import Address, Message
from keytide.schemas.names import Recipient
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import Moment, is_relative
from keytide.schemas.signing import SigningKey
from keytide.scheme.derive import identity_scalar
from keytide.scheme.kem import SIGMA_SIZE, Kem

TOO_EARLY = "period {} is before the authority was created, so no one could ever open it"


class Encryptor:
    def __init__(
        self,
        parameters: Parameters,
        *,
        clock: Callable[[], float] = time.time,
        random: Callable[[int], bytes] = os.urandom,
    ) -> None:
        self.parameters = parameters
        self.clock = clock
        self._random = random
        try:
            self._kem = Kem.load(parameters.scheme, parameters.gt_alpha, parameters.bases, parameters.fingerprint)
        except ValueError as error:
            raise InputError(f"the parameters are not valid: {error}") from None

    def __reduce__(self) -> tuple[object, tuple[Parameters]]:
        return partial(type(self), clock=self.clock, random=self._random), (self.parameters,)

    def choose_period(self, at: Moment | None = None, period: int | None = None) -> int:
        """The period that was asked for, or else the current one. Never one that no key will ever open."""
        now, schedule, first = self.clock(), self.parameters.schedule, self.parameters.first_period
        chosen = -1 if is_relative(at) and now < schedule.start(first) else schedule.choose(now, at, period)
        if chosen >= first:
            return chosen
        if now < schedule.start(first):
            raise ClockError(f"{schedule.describe_behind(now, first)}; set the clock, or name a date or a period")
        raise InputError(TOO_EARLY.format(chosen))

    def make_message(
        self,
        plaintext: bytes,
        recipient: Recipient,
        period: int,
        show_period: bool = False,
        signer: SigningKey | None = None,
        pad: bool = False,
    ) -> bytes:
        """`encrypt`, for a recipient that is already canonical and a period from `choose_period`."""
        identity = identity_scalar(recipient.name, group=recipient.is_group)
        capsule, key = self._kem.encapsulate(identity, period, self._random(SIGMA_SIZE))
        message = Message(self.parameters.scheme, period if show_period else None, capsule)
        return message.encrypt(key, Address(self.parameters.fingerprint, recipient, period), plaintext, signer, pad=pad)
