"""When a worker first saw each key. That bounds when it was issued, whatever the clock said that issued it."""

from keytide.authority.journal.ledger import Ledger
from keytide.authority.registry.contract import Holder
from keytide.authority.registry.generations import Generations
from keytide.runtime.frozen import frozen
from keytide.schemas.codec.records import Record
from keytide.schemas.slots import slot_of

_KEPT = 256


@frozen
class Sightings(Record):
    KIND = "sightings"

    counts: tuple[tuple[int, int], ...] = ()
    """The next place in the order of issue, and the time in milliseconds by which all before it were taken."""

    def issued_by(self, holder: Holder, known: Generations) -> int:
        """The latest time, in milliseconds, at which the key can have been issued."""
        place = slot_of(holder.generation, known.parameters[holder.generation - 1].layout.serial(holder.leaf))
        return min([holder.enrolled_ms, *(time_ms for dealt, time_ms in self.counts if dealt > place)])


def look(ledger: Ledger) -> Sightings:
    """Notes how many leaves are dealt by now, and returns all that is known."""
    stored, draft = ledger.read_mark(Sightings) or Sightings(), ledger.draft("worker")
    if draft.clock_is_behind:
        return stored
    linked = draft.generations.lineage.newest.number
    place = slot_of(linked, 0) + draft.head.dealt_in(linked)
    # What is dated ahead came from a wrong clock, and a higher count from before a recovery.
    counts = [(dealt, ms) for dealt, ms in stored.counts if ms <= draft.now_ms and dealt <= place]
    if not counts or counts[-1][0] < place:
        counts.append((place, draft.now_ms))
    sightings = Sightings(tuple(counts[-_KEPT:]))
    if sightings != stored:
        ledger.write_mark(sightings)
    return sightings
