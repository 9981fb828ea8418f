"""Reads the journal from the bus, and replays entries into a registry."""

from collections.abc import Iterable
from itertools import islice

from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.journal.history import Fit, History
from keytide.authority.journal.ledger import Ledger
from keytide.authority.journal.pages import entries_of, genuine_page
from keytide.authority.registry.contract import Writes
from keytide.authority.registry.generations import Generations
from keytide.bus.cursor import Cursor
from keytide.reporting.errors import BehindError, RefusedError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.journal import (
    Linked,
    Retired,
    Rotated,
    decode_entry,
)
from keytide.schemas.codec.records import Record, kind_of
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage, links_among

_BATCH = 5000


@frozen
class UncheckedJump(Record):
    """A recovery sealed the periods from `due` on by its clock alone. Publishing them may need the operator's word."""

    KIND = "jump"

    due: int | None


@frozen
class Replayed(Record):
    """A recovery took keys, operators or rotations from the bus. If a theft comes to light, they may be the thief's."""

    KIND = "replayed"

    after: int
    time_ms: int

    def is_recent(self, now: float) -> bool:
        return now - self.time_ms / 1000 < limits.UNNOTICED_THEFT


def commit_or_refuse(ledger: Ledger, expected: bytes | None, writes: Writes) -> None:
    if not ledger.registry.commit(expected, writes):
        raise RefusedError("the registry changed meanwhile; run the command again")


def replay(ledger: Ledger, entries: Iterable[bytes]) -> None:
    entries = iter(entries)
    while batch := list(islice(entries, _BATCH)):
        draft = ledger.draft("recovery")
        before = draft.head.encode()
        for entry in batch:
            draft.apply(decode_entry(entry))
        commit_or_refuse(ledger, before, draft.writes)


@frozen
class Reading:
    """What the bus's journal says."""

    history: History
    cursor: Cursor
    known: Generations
    has_pages: bool


def _read_journal(bus_copy: BusCopy, known: Generations, *, stolen_too: bool) -> Reading:
    history, cursor, topic = History(bus_copy.ledger), Cursor(), bus_copy.topics.journal
    has_pages = False
    for record in bus_copy.bus.scan(topic, 0, bus_copy.bounds(topic)):
        cursor = cursor.after(record)
        if found := genuine_page(record.value, known, stolen_too=stolen_too):
            (page, signer), entries = found, entries_of(*found, bus_copy.masters)
            if entries is None:
                raise _older_than(signer)
            has_pages = True
            if history.add(page, entries) is Fit.CONTINUES:
                known = with_rotations(known, page.first, entries)
    return Reading(history, cursor, known, has_pages)


def _cures(bus_copy: BusCopy, known: Generations, lineage: Lineage | None) -> Generations:
    """The generations as the last cure left them, if the registry or the backup is from before it.

    A link is this authority's own if `master.key` holds the key that it leads to.
    """
    offered = [*(lineage.records if lineage else ()), *bus_copy.links_on_the_bus()]
    own = [link.encode() for link in links_among(offered) if bus_copy.masters.reader(link.parameters)]
    links = Lineage(known.base).extended(own).links
    last_cure = max((number for number, link in enumerate(links, 1) if link.stolen), default=0)
    if not last_cure or links[last_cure - 1] in known.lineage.links:
        return known
    cured = Generations(known.base)
    for link in links[:last_cure]:
        cured = cured.after(Rotated(0, "", link.encoded_parameters, 0), 0)
        cured = cured.after(Linked(0, "", link.encode()), limits.LAST_SECOND)
    return cured


def check_bus(bus_copy: BusCopy, known: Generations, *, new_bus: bool, lineage: Lineage | None = None) -> Reading:
    """Reads the journal, and changes nothing. `new_bus` is the operator's word that a bus without one hides nothing.

    `known` are the generations of the registry, or of a backup that is not in it yet. `lineage` is the directory's,
    for an emptied registry whose journal has been written again by a later key.
    """
    known = _cures(bus_copy, known, lineage)
    for link in lineage.links[len(known.parameters) - 1 :] if lineage else ():
        known = known.after(Rotated(0, "", link.encoded_parameters, 0), 0)
    reading = _read_journal(bus_copy, known, stolen_too=False)
    if known.sound != known.parameters and (reading.history.has_gap or not reading.has_pages):
        # Release 2 did not write the journal again after a theft.
        reading = _read_journal(bus_copy, known, stolen_too=True)
    later = [link.parameters for link in bus_copy.later_links(reading.known)]
    for parameters in (*reading.known.parameters, *later):
        if bus_copy.masters.reader(parameters) is None:
            raise _older_than(parameters)
    if not reading.has_pages and not new_bus:
        raise RefusedError(
            "the bus holds no journal of this authority, so nothing shows whether the registry is up to date; use the "
            "bus that the authority last used or, if there was no enrolment, revocation or rotation since, and no "
            "ticket was cancelled and no operator removed, pass --new-bus"
        )
    return reading


def with_rotations(
    known: Generations, first_revision: int, entries: Iterable[bytes], *, keys_only: bool = False
) -> Generations:
    kinds = (Rotated.KIND,) if keys_only else (Rotated.KIND, Linked.KIND, Retired.KIND)
    for revision, data in enumerate(entries, first_revision):
        if kind_of(data) in kinds:
            known = known.after(decode_entry(data), revision)
    return known


def _older_than(parameters: Parameters) -> BehindError:
    return BehindError(
        f"this master key is behind: it is from before the rotation to generation {parameters.generation}, which is on "
        "the bus; restore a newer backup, or copy master.key from where `keytide rotate` was run. If a thief made "
        "that rotation, run `keytide rotate --stolen`, or `keytide restore --stolen` if the directory is lost"
    )
