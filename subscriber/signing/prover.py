"""A holder's period keys for a set of claims, and the proofs that they make."""

from collections.abc import Callable
from dataclasses import replace

from keytide.proofs.examining import identities_of
from keytide.runtime.frozen import frozen
from keytide.schemas.proofs.proof import Proof, Purpose, claims_of
from keytide.scheme.proof import CHALLENGE_SIZE, RANDOMNESS_SIZE, Subject, Witness, prove
from keytide.scheme.ribe import PublicKey
from keytide.subscriber.home.stored_updates import UpdateNode
from keytide.subscriber.opening.keyring import Keyring


@frozen(repr=False)
class HeldProver:
    public: PublicKey
    witnesses: list[Witness]
    blank: Proof
    random: Callable[[int], bytes]

    def prove(self, purpose: Purpose, digest: bytes) -> Proof:
        blank = self.blank
        subject = Subject(purpose, blank.fingerprint, blank.period, identities_of(blank.claims), digest)
        challenge, responses = prove(self.public, subject, self.witnesses, self.random(RANDOMNESS_SIZE))
        return replace(blank, challenge=challenge, responses=responses)


def prover_for(
    keyring: Keyring, update: UpdateNode, name: str | None, groups: tuple[str, ...], random: Callable[[int], bytes]
) -> HeldProver:
    key, claims = keyring.home.key(update.slot), claims_of(name, groups)
    parameters, public = key.parameters, keyring.kems.of(key.parameters).public
    witnesses = [keyring.witness(update, key.recipients.index(claim)) for claim in claims]
    responses = (bytes(public.scheme.node_size),) * len(claims)
    place = (bytes.fromhex(parameters.id), parameters.fingerprint, update.period)
    return HeldProver(public, witnesses, Proof(*place, name, groups, bytes(CHALLENGE_SIZE), responses), random)
