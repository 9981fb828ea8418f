"""The two steps that every way of encrypting shares: choosing the period, and making one message."""

import os
import time
from collections.abc import Callable

from keytide.reporting.errors import ClockError, InputError
from keytide.runtime.forking import ProcessLock
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.mail.message import Address, Message
from keytide.schemas.names import Recipient
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import Moment, is_relative
from keytide.schemas.proofs.proof import NameSigner, Prover
from keytide.schemas.rotation.lineage import Lineage, generation_for
from keytide.scheme.derive import identity_scalar
from keytide.scheme.kem import SIGMA_SIZE, Kems

TOO_EARLY = "period {} is before the authority was created, so no one could ever open it"


class Encryptor:
    def __init__(
        self,
        parameters: Parameters | Lineage,
        *,
        clock: Callable[[], float] = time.time,
        random: Callable[[int], bytes] = os.urandom,
    ) -> None:
        self.lineage = parameters if isinstance(parameters, Lineage) else Lineage(parameters)
        self.parameters = self.lineage.base
        self.clock = clock
        self._random = random
        self._kem = Kems().of
        self._learning = ProcessLock()
        self._kem(self.lineage.newest.parameters)

    def learn(self, lineage: Lineage) -> None:
        """Adds its links to those that are known. Whatever other threads learn meanwhile, none is lost."""
        with self._learning:
            if lineage != self.lineage:
                self.lineage = self.lineage.extended(lineage.records)

    def choose_period(self, at: Moment | None = None, period: int | None = None, now: float | None = None) -> int:
        """The period that was asked for, or else the current one. Never one that no key will ever open."""
        now = self.clock() if now is None else now
        schedule, first = self.parameters.schedule, self.parameters.first_period
        chosen = -1 if is_relative(at) and now < schedule.start(first) else schedule.choose(now, at, period)
        if chosen >= schedule.period_at(now) >= first:
            return self._past_any_theft(chosen)
        if chosen >= first:
            return chosen
        if now < schedule.start(first):
            raise ClockError(f"{schedule.describe_behind(now, first)}; set the clock, or name a date or a period")
        raise InputError(TOO_EARLY.format(chosen))

    def _past_any_theft(self, period: int) -> int:
        """What is sent between a theft and the new generation's start opens when that starts."""
        thefts = [link.first_period for link in self.lineage.links if link.stolen]
        return max([period, *thefts])

    def generation_for(self, period: int) -> Parameters:
        self.lineage.check_no_alarm()
        generation = generation_for(self.lineage.generations, period)
        if generation.stolen:
            raise InputError(
                f"period {period} belongs to generation {generation.number}, whose master key is stolen; "
                f"choose period {self._past_any_theft(period)} or later"
            )
        if generation.erased:
            raise InputError(f"period {period} belongs to generation {generation.number}, which is erased")
        return generation.parameters

    def ready(self, signer: SigningKey | NameSigner | None, begun: int = 0) -> SigningKey | Prover | None:
        """For `make_message`. One that signs by name may have to wait for its period's update."""
        if signer is None or isinstance(signer, SigningKey):
            return signer
        prover = signer.prover(begun)
        if prover.blank.authority.hex() != self.parameters.id:
            raise InputError("the signer's home and the parameters are of different authorities")
        return prover

    def make_message(
        self,
        plaintext: bytes,
        recipient: Recipient,
        period: int,
        show_period: bool = False,
        signer: SigningKey | Prover | None = None,
        pad: bool = False,
    ) -> bytes:
        """`encrypt`, for a recipient that is already canonical and a period from `choose_period`."""
        parameters, identity = self.generation_for(period), identity_scalar(recipient.name, group=recipient.is_group)
        capsule, key = self._kem(parameters).encapsulate(identity, period, self._random(SIGMA_SIZE))
        message = Message(parameters.scheme, period if show_period else None, capsule)
        return message.encrypt(key, Address(parameters.fingerprint, recipient, period), plaintext, signer, pad=pad)
