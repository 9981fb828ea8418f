"""Joins the record of a proof to the scheme, and to the rules for its age."""

import hashlib
from collections.abc import Sequence
from typing import BinaryIO, cast

from keytide.proofs.refusals import refusal
from keytide.proofs.rules import Verdict, judge
from keytide.reporting.errors import ProofError
from keytide.schemas import limits
from keytide.schemas.names import Recipient
from keytide.schemas.parameters import Parameters
from keytide.schemas.proofs.proof import Proof, Purpose
from keytide.schemas.rotation.lineage import Lineage
from keytide.scheme.derive import identity_scalar
from keytide.scheme.kem import Kems
from keytide.scheme.proof import Subject, holds
from keytide.storage.streams import patient_reader


def file_digest(data: bytes | BinaryIO) -> bytes:
    if isinstance(cast(object, data), str):
        raise TypeError("what is signed must be bytes or a binary file; for text, pass text.encode()")
    if isinstance(data, bytes | bytearray | memoryview):
        return hashlib.sha256(data).digest()
    digest, read = hashlib.sha256(), patient_reader(data)
    while block := read(limits.MIB):
        digest.update(block)
    return digest.digest()


def identities_of(claims: Sequence[Recipient]) -> tuple[int, ...]:
    return tuple(identity_scalar(claim.name, group=claim.is_group) for claim in claims)


def require_timely(lineage: Lineage, proof: Proof, now: float, oldest: int) -> Parameters:
    """Gives the proof's generation."""
    verdict, generation = judge(lineage, proof, now, oldest), lineage.with_fingerprint(proof.fingerprint)
    if verdict is not Verdict.TIMELY or generation is None:
        raise refusal(verdict, lineage, proof, now)
    return generation.parameters


def require_true(kems: Kems, generation: Parameters, proof: Proof, purpose: Purpose, digest: bytes) -> None:
    """The curve work."""
    subject = Subject(purpose, generation.fingerprint, proof.period, identities_of(proof.claims), digest)
    try:
        is_true = holds(kems.of(generation).public, subject, proof.challenge, proof.responses)
    except ValueError as error:
        raise ProofError(f"the proof is damaged: {error}") from None
    if not is_true:
        raise ProofError(
            f"the proof does not hold for this {purpose}: one of them has been changed, or it is another's"
        )
