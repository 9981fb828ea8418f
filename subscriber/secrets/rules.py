"""Which record of a secret a device believes, and which value is in force. No I/O.

1. A record counts only if its proof is of the name that the tag belongs to, and holds.
2. A device never goes back. It takes only a record that outranks the one it has, and a value of a higher version.
3. A revoked publisher can date a record back. So once a device has a record, it keeps a mark as a receiver of mail
   does. A higher record whose proof is late by that mark is set aside, and reported. A first record meets no mark.
4. A theft of the master key voids the earlier generations' proofs. What came under those bars nothing, nor does a
   mark from then. Its value stays in use only until another comes.
5. The value in force is the newest of the record's values whose period's key is held. A pending value that a higher
   record no longer has is never taken.
6. A publisher's daemon publishes each secret again within a week. So a record that is older than two weeks shows that
   the publisher is gone, or that a host holds the newer ones back.
"""

from enum import Enum, auto

from keytide.proofs.rules import Verdict, judge, oldest_believed
from keytide.schemas import limits
from keytide.schemas.periods import Schedule
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.secrets.record import EncryptedValue, SecretRecord, Version

_LOOKS_MISSED = 2
_SLACK = 120


class Fate(Enum):
    TAKEN = auto()
    SET_ASIDE = auto()
    PASSED_OVER = auto()


def is_void(lineage: Lineage, proof: Proof) -> bool:
    """For one that was believed. Its generation is unknown if the user has since trusted a rival link."""
    return judge(lineage, proof, limits.LAST_SECOND, 0) in (Verdict.VOID, Verdict.NO_UPDATES, Verdict.UNKNOWN)


def footing(lineage: Lineage) -> bytes:
    return next(each.parameters.fingerprint for each in lineage.generations if not each.stolen)


def is_news(offered: SecretRecord, taken: SecretRecord | None, in_force: Version | None) -> bool:
    """Neither `taken` nor `in_force` is void."""
    return (taken is None or offered.rank > taken.rank) and (in_force is None or offered.newest >= in_force)


def fate(lineage: Lineage, offered: SecretRecord, known: Version | None, now: float, oldest: int) -> Fate:
    """For a genuine record that is news. `known` is the highest version that is believed."""
    if judge(lineage, offered.proof, now, 0 if known is None else oldest) is Verdict.TIMELY:
        return Fate.TAKEN
    return Fate.SET_ASIDE if known is None or offered.newest > known else Fate.PASSED_OVER


def oldest_for(schedule: Schedule, mark: int, now: float, max_age: int) -> int:
    return min(mark, oldest_believed(schedule, now, max_age))


def newer_values(record: SecretRecord, in_force: Version | None) -> list[EncryptedValue]:
    """The newest first."""
    return [value for value in reversed(record.values) if in_force is None or value.version > in_force]


def is_look_overdue(schedule: Schedule, looked_at: float, now: float) -> bool:
    return now > looked_at + _LOOKS_MISSED * schedule.length + min(_SLACK, 10 * schedule.length)


def is_abandoned(schedule: Schedule, record: SecretRecord, now: float) -> bool:
    return now > schedule.start(record.proof.period + 1) + 2 * max(limits.SECRET_RENEWAL, schedule.length)
