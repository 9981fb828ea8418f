"""What to tell someone whose proof is not believed."""

import math

from keytide.proofs.rules import Verdict
from keytide.reporting.errors import AlarmError, KeytideError, ProofError, UnavailableError
from keytide.schemas.periods import format_duration, format_time
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.rotation.lineage import Lineage


def _enough_for(seconds: float) -> str:
    """A length that still covers it when the reader has typed it."""
    unit = 86400 if seconds > 86400 else 3600
    return format_duration(unit * math.ceil((max(0, seconds) + 600) / unit))


def refusal(verdict: Verdict, lineage: Lineage, proof: Proof, now: float) -> KeytideError:
    """For any verdict but `TIMELY`."""
    schedule = lineage.base.schedule
    period = schedule.describe(proof.period)
    match verdict:
        case Verdict.FOREIGN:
            return ProofError(f"the proof is of the authority {proof.authority.hex()}, and not of {lineage.base.id}")
        case Verdict.IN_DISPUTE:
            return AlarmError(lineage.alarm)
        case Verdict.UNKNOWN:
            return UnavailableError(
                "cannot tell whether the proof holds: it is of a generation that is not known here. After a rotation, "
                "`keytide refresh` brings params.pub up to date, and `keytide subscribe` a home"
            )
        case Verdict.VOID:
            return ProofError("the proof is of a generation whose master key is stolen, so anyone may have made it")
        case Verdict.NO_UPDATES:
            return ProofError(f"the proof is for {period}, in which its generation was not in use")
        case Verdict.EARLY:
            return ProofError(f"the proof is for {period}, and this machine's clock says only {format_time(now)}")
    return ProofError(
        f"the proof is late: it is for {period}, and a key that was revoked since could have dated it back. "
        f"To believe it all the same, pass --max-age {_enough_for(now - schedule.start(proof.period + 1))}"
    )
