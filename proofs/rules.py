"""Which periods count, for a proof that holds. No I/O.

The tolerance is two minutes, or two periods if that is less. Now is the later of the clock and the newest update.

1. The proof's generation must have updates for its period, and that period must have begun, within the tolerance. A
   generation that is not known is unknown, and not false. A theft voids the proofs of all earlier generations.
2. A signer takes the current period. Only a token may be made with an older one, so that a gate can ride out an outage.
3. A revoked key can date a proof back to a period in which it was live. So a proof is believed only if its period
   ended no longer ago than the tolerance, or than the `max_age` that was asked for.
4. A receiver may have been away, so it goes by its mark: the last moment whose mail it has read in full. A proof is
   late if its period had ended by then, with the tolerance. The mark is no later than the end of the newest period that
   it holds. A record is judged by the mark that stood when it was first read.
5. A slow bus makes honest mail late. So late mail is never dropped, and never shown as proven.
"""

from enum import Enum, auto

from keytide.schemas.periods import Schedule
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.rotation.lineage import Lineage


class Verdict(Enum):
    TIMELY = auto()
    FOREIGN = auto()
    """It is of another authority."""
    UNKNOWN = auto()
    """No known link leads to its generation."""
    IN_DISPUTE = auto()
    """Two links lead from one generation, so a master key may be stolen."""
    VOID = auto()
    """Its generation's master key is stolen."""
    NO_UPDATES = auto()
    """Its generation had not begun by then, or was retired."""
    EARLY = auto()
    LATE = auto()


def true_time(schedule: Schedule, clock: float, begun: int | None) -> float:
    """`begun` is the period of the newest genuine update."""
    return max(clock, schedule.start(begun or 0))


def oldest_believed(schedule: Schedule, now: float, max_age: int = 0) -> int:
    """The first period that is not late, by rule 3."""
    return schedule.period_at(now - max(schedule.tolerance, max_age))


def mark_at(schedule: Schedule, clock: float, newest: int) -> float:
    """For a receiver that reads all that has come by now. A clock that is ahead makes no later mail late."""
    return min(true_time(schedule, clock, newest), schedule.start(newest + 1))


def judge(lineage: Lineage, proof: Proof, now: float, oldest: int) -> Verdict:
    """All that can be said with no curve work. `oldest` is the first period that is not late."""
    schedule, generation = lineage.base.schedule, lineage.with_fingerprint(proof.fingerprint)
    if proof.authority.hex() != lineage.base.id:
        return Verdict.FOREIGN
    if lineage.rivals:
        return Verdict.IN_DISPUTE
    if generation is None:
        return Verdict.UNKNOWN
    if generation.stolen:
        return Verdict.VOID
    if not generation.has_updates_for(proof.period):
        return Verdict.NO_UPDATES
    if schedule.start(proof.period) > now + schedule.tolerance:
        return Verdict.EARLY
    return Verdict.LATE if proof.period < oldest else Verdict.TIMELY
