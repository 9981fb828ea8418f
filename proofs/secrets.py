"""Whether a secret's record is its publisher's. How old its proof may be is for each reader to say."""

from collections.abc import Iterable

from keytide.proofs.examining import require_true
from keytide.proofs.rules import Verdict, judge
from keytide.reporting.errors import InputError, ProofError
from keytide.schemas import limits
from keytide.schemas.parameters import Parameters
from keytide.schemas.proofs.proof import Proof, Purpose
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.secrets.record import SecretRecord
from keytide.scheme.kem import Kems


def generation_that_counts(lineage: Lineage, proof: Proof) -> Parameters | None:
    """The proof's own, unless that is foreign, unknown, stolen, or was not in use then."""
    generation = lineage.with_fingerprint(proof.fingerprint)
    counts = judge(lineage, proof, limits.LAST_SECOND, 0) is Verdict.TIMELY
    return generation.parameters if generation and counts else None


def is_genuine(kems: Kems, lineage: Lineage, record: SecretRecord) -> bool:
    generation = generation_that_counts(lineage, record.proof)
    if generation is None:
        return False
    try:
        require_true(kems, generation, record.proof, Purpose.SECRET, record.digest)
    except ProofError:
        return False
    return True


def highest_first(values: Iterable[bytes]) -> list[SecretRecord]:
    """Those that are well formed. In this order, a record that is superseded costs no curve work."""
    records = []
    for value in dict.fromkeys(values):
        try:
            records.append(SecretRecord.decode(value))
        except InputError:
            continue
    return sorted(records, key=lambda record: record.rank, reverse=True)
