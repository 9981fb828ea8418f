"""Which revocations the gates are told of by name. No I/O.

1. While the group of gates has a member, a revocation that takes effect with the first unsealed period gets a notice.
   One that is dated later is an expiry, and gets none.
2. The journal has each exception, in the commit of the revocation. A planned reissue, and an expiry that falls on the
   first unsealed period, get none. A key that has expired or is about to, and is then revoked, gets one.
3. The first gate is told of the earlier revocations too, as far as they can still matter.
4. All of this follows from the journal. So a notice outlasts a crash, a recovery and the loss of its topic, and may
   come twice.
"""

from collections import defaultdict

from keytide.authority.registry.noticed import NO_NOTICE, NOTICE, Noticed
from keytide.schemas.authority.journal import Answered, Enrolled, Revoked, Sealed
from keytide.schemas.codec.records import kind_of
from keytide.schemas.proofs.notice import GATES

_MOST_GATES = 1000
_THE_REST = ""
"""Stands for the gates beyond that number. It is no name, so it is never revoked."""


class Walk:
    """Goes through the journal, from where a mark says. `earliest` is the first period that can still matter."""

    def __init__(self, start: Noticed, earliest: int) -> None:
        self._unsealed, self._gates, self._earliest = start.unsealed, dict(start.gates), earliest
        self._is_from_the_beginning = not start.revision
        self._spared: str | None = None
        self._due: dict[int, dict[str, None]] = defaultdict(dict)

    def take(self, data: bytes) -> None:
        kind, spared, self._spared = kind_of(data), self._spared, None
        if kind == Sealed.KIND:
            self._unsealed = Sealed.decode(data).period + 1
            self._gates = {name: end for name, end in self._gates.items() if end is None or end >= self._unsealed}
        elif kind == Enrolled.KIND and GATES.name.encode() in data:
            self._take_enrolment(Enrolled.decode(data))
        elif not self._gates and not self._is_from_the_beginning:
            return  # By rule 3 this is gone through again, should a gate come.
        elif kind == Revoked.KIND:
            self._take_revocation(Revoked.decode(data), spared)
        elif kind == Answered.KIND:
            self._take_exception(Answered.decode(data))

    def _take_enrolment(self, entry: Enrolled) -> None:
        if GATES.name in entry.groups:
            self._gates[entry.holder_id if len(self._gates) < _MOST_GATES else _THE_REST] = None

    def _take_revocation(self, entry: Revoked, spared: str | None) -> None:
        if entry.holder_id in self._gates:
            self._gates[entry.holder_id] = min(entry.period, self._gates[entry.holder_id] or entry.period)
        if entry.period <= self._unsealed and entry.name != spared:
            self._tell(entry.name, entry.period)

    def _take_exception(self, entry: Answered) -> None:
        if entry.refusal is None and entry.action == NO_NOTICE:
            self._spared = entry.name
        if entry.refusal is None and entry.action == NOTICE:
            self._tell(entry.name, entry.period or 0)

    def _tell(self, name: str, period: int) -> None:
        if period >= self._earliest:
            self._due[period][name] = None

    @property
    def due(self) -> dict[int, list[str]]:
        """The names to tell of, by the period from which they are revoked."""
        return {period: list(names) for period, names in self._due.items()} if self._gates else {}

    def mark(self, revision: int, digest: bytes) -> Noticed:
        return Noticed(revision, digest, self._unsealed, tuple(self._gates.items()))
