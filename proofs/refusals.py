"""What to tell someone whose proof is not believed."""

import math

from keytide.proofs.rules import Verdict
from keytide.reporting.errors import AlarmError, KeytideError, ProofError, UnavailableError
from keytide.schemas.periods import Schedule, format_duration, format_time
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.rotation.lineage import Lineage

_TO_TYPE = 30


def _enough_for(seconds: float) -> str:
    """About the shortest length that still covers it when the reader has typed it."""
    needed = max(0, seconds) + _TO_TYPE
    unit = next((unit for unit in (86400, 3600, 60) if needed > 4 * unit), 10)
    return format_duration(unit * math.ceil(needed / unit))


def why_late(schedule: Schedule, period: int) -> str:
    """With no advice, for a log that strangers can fill."""
    return (
        f"the proof is late: it is for {schedule.describe(period)}, and a key that was revoked since could have "
        "dated it back"
    )


def _advice_if_late(schedule: Schedule, period: int, now: float) -> str:
    age = _enough_for(now - schedule.start(period + 1))
    return f"To believe it all the same, pass --max-age {age}; any key that was revoked in that time then passes too"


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
    return ProofError(f"{why_late(schedule, proof.period)}. {_advice_if_late(schedule, proof.period, now)}")
