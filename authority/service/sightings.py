"""When a worker first saw each key. That bounds when it was issued, whatever the clock said that issued it."""

from dataclasses import dataclass

from keytide.authority.journal.ledger import Ledger
from keytide.authority.registry.contract import Holder
from keytide.schemas.parameters import Parameters
from keytide.schemas.records import Record

_KEPT = 256


@dataclass(frozen=True)
class Sightings(Record):
    KIND = "sightings"

    counts: tuple[tuple[int, int], ...] = ()
    """Leaves dealt, and the time in milliseconds by which they were. Oldest first."""

    def issued_by(self, holder: Holder, parameters: Parameters) -> int:
        """The latest time, in milliseconds, at which the key can have been issued."""
        serial = parameters.layout.serial(holder.leaf)
        return min([holder.enrolled_ms, *(time_ms for dealt, time_ms in self.counts if dealt > serial)])


def look(ledger: Ledger) -> Sightings:
    """Notes how many leaves are dealt by now, and returns all that is known."""
    stored, draft = ledger.read_mark(Sightings) or Sightings(), ledger.draft("worker")
    if draft.clock_is_behind:
        return stored
    # What is dated ahead came from a wrong clock, and a higher count from before a recovery.
    counts = [(dealt, ms) for dealt, ms in stored.counts if ms <= draft.now_ms and dealt <= draft.head.dealt]
    if not counts or counts[-1][0] < draft.head.dealt:
        counts.append((draft.head.dealt, draft.now_ms))
    sightings = Sightings(tuple(counts[-_KEPT:]))
    if sightings != stored:
        ledger.write_mark(sightings)
    return sightings
