"""Proofs as the owner of a key can make them, past the scruples of a `Signer`."""

import asyncio
import os

from keytide.schemas import limits
from keytide.schemas.errors import ProofError
from keytide.schemas.proofs.proof import Purpose
from keytide.schemas.proofs.token import Token, to_header, token_digest
from keytide.subscriber import Gate, Signer
from keytide.subscriber.gate.keeper import Screened
from keytide.subscriber.signing.prover import prover_for

AUDIENCE = "api.example.org"


class Dated:
    """Signs with the key of one period, whatever the time is."""

    def __init__(self, device, period, groups=(), anonymous=False, slot=None, random=os.urandom):
        update = next(each for each in device.home.nodes(period) if slot in (None, each.slot))
        name = None if anonymous else device.home.current.name
        self._prover = prover_for(device.keyring, update, name, groups, random)
        self._device, self._period = device, period

    def prover(self, begun=0):
        return self._prover

    def as_member_of(self, group):
        return Dated(self._device, self._period, (group,), anonymous=True)

    def token(self, audience=AUDIENCE, expires=limits.LAST_SECOND):
        proof = self._prover.prove(Purpose.TOKEN, token_digest(audience, expires))
        return to_header(Token(audience, expires, proof.encode()))


def signer_of(fleet, device, groups=(), anonymous=False, **options):
    """On the fleet's clock."""
    return Signer(device.keyring, groups, anonymous=anonymous, **({"clock": fleet.clock} | options))


class SteppedGate:
    """A gate with no thread, on the fleet's clock. It learns only when it is told to."""

    def __init__(self, fleet, device, **options):
        self.gate = Gate(device.keyring, AUDIENCE, **({"clock": fleet.clock} | options))

    def catch_up(self):
        asyncio.run(self.gate.lookout.catch_up())
        return self

    def check(self, token):
        found = self.gate.keeper.screen(token)
        return self.gate.keeper.admit(self.gate.keeper.prove(found) if isinstance(found, Screened) else found)

    def passes(self, token):
        try:
            return bool(self.check(token))
        except ProofError:
            return False
