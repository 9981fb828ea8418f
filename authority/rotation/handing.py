"""Makes a generation's handovers, and sees that they are on the bus. It can stop at any point and be begun again.

A leaf is journalled before its handover leaves. What is already out is learnt from the bus itself.

Leaves are dealt, and handovers go out, in the order in which the old leaves were dealt. That order is public already,
and it keeps a batch together. Any order that went by names would tell whose each leaf is.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import chain, islice, pairwise

from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.journal.ledger import behind
from keytide.authority.registry.contract import HOLDERS, Holder
from keytide.authority.rotation import rules as rotation_rules
from keytide.authority.rules import Draft
from keytide.bus.rotation.feed import BusFeed
from keytide.bus.rotation.handovers import locate_all, write_directory
from keytide.reporting.errors import UnavailableError
from keytide.schemas.handover import Farewell, Handover, Kind
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Generation
from keytide.scheme.cores import parallel_map

_DEAL_BATCH = 256
_SEND_BATCH = 64
_FAREWELL_BATCH = 2048


class Handing:
    def __init__(self, bus_copy: BusCopy, actor: str, bus_address: str, old: Parameters, new: Parameters) -> None:
        self._bus_copy, self._ledger, self._actor, self._bus_address = bus_copy, bus_copy.ledger, actor, bus_address
        self._old, self._new = bus_copy.masters.of(old), bus_copy.masters.of(new)
        self._places: dict[int, int] = {}
        self._read_to = 0
        self.should_stop: Callable[[], bool] = lambda: False

    def _read_the_bus(self) -> None:
        bus, topics = self._bus_copy.bus, self._bus_copy.topics
        held = self._bus_copy.bounds(topics.handovers)
        unread = range(max(held.start, self._read_to), held.stop)
        self._places |= bus.run(locate_all(bus.bus, topics, self._new.parameters, unread))
        self._read_to = held.stop

    def _came_by_handover(self, holder: Holder) -> bool:
        handed = list(holder.leaves)[len(holder.slots) - holder.handed_over :]
        return self._new.parameters.generation in handed

    def _old_leaf(self, holder: Holder) -> int:
        return holder.leaves[self._old.parameters.generation]

    def _turn(self, holder: Holder) -> int:
        return self._old.parameters.layout.serial(self._old_leaf(holder))

    def _deal(self, ids: list[str]) -> list[Holder]:
        def decide(draft: Draft) -> list[Holder]:
            draft.prefetch(HOLDERS, (each.encode() for each in ids))
            return [holder for each in ids if (holder := rotation_rules.hand_over(draft, each))]

        return self._bus_copy.change(self._actor, decide)

    def _lacking(self, owed: list[str], dealt: list[Holder]) -> Iterator[Holder]:
        yield from dealt
        for start in range(0, len(owed), _DEAL_BATCH):
            yield from self._deal(owed[start : start + _DEAL_BATCH])

    def _send(self, holders: Iterable[Holder], progress: Callable[[int], None]) -> None:
        def make(holder: Holder) -> bytes:
            return self._new.handover_from(self._old, holder, self._bus_address).encode()

        with closing(parallel_map(make, holders)) as handovers:
            while batch := list(islice(handovers, _SEND_BATCH)):
                if self.should_stop():
                    raise UnavailableError("the worker is stopping")
                self._bus_copy.append(self._bus_copy.topics.handovers, [(0, handover) for handover in batch])
                progress(len(batch))

    def run(self, progress: Callable[[int, int], None] = lambda done, total: None) -> int:
        """One pass over the holders. Returns how many handovers are on the bus."""
        self._read_the_bus()
        draft, number = self._ledger.draft(self._actor), self._new.parameters.generation
        owed: list[tuple[int, str]] = []
        dealt: list[Holder] = []
        is_under_way = number > draft.generations.completed
        # On a new bus, a key that has been replaced since is still owed the periods in which it was live.
        replaced = [] if is_under_way else self._ledger.replaced_keys()
        for holder in chain(self._ledger.holders(), replaced):
            if is_under_way and rotation_rules.is_owed(draft, holder):
                if self._old_leaf(holder) in self._places:
                    raise behind(f"the registry lacks a leaf of generation {number}, whose handover is on the bus")
                owed.append((self._turn(holder), holder.id))
            elif self._came_by_handover(holder) and rotation_rules.has_use_for(draft, holder, number):
                dealt += [] if self._old_leaf(holder) in self._places else [holder]
        self._bus_copy.sync()  # An interrupted run may have stopped before its entries were out.
        done, total = len(self._places), len(self._places) + len(dealt) + len(owed)

        def advance(count: int) -> None:
            nonlocal done
            done += count
            progress(done, total)

        self._send(self._lacking([each for _, each in sorted(owed)], sorted(dealt, key=self._turn)), advance)
        self._read_the_bus()
        return len(self._places)

    def write_directory(self) -> None:
        bus, topics = self._bus_copy.bus, self._bus_copy.topics
        self._bus_copy.bounds(topics.links)  # Creates the topic if it is missing.
        bus.run(write_directory(bus.bus, topics, self._new.parameters, self._places))


def write_farewells(bus_copy: BusCopy, actor: str, new: Parameters) -> None:
    """For the revoked keys that this generation leaves behind. It comes before the handovers' directory."""
    draft, signer, topics = bus_copy.ledger.draft(actor), bus_copy.masters.of(new).signer, bus_copy.topics
    left = sorted(
        (key.leaf, key.revoked_from or 0)
        for key in bus_copy.ledger.revoked_keys()
        if rotation_rules.is_left_behind(draft, key, new.generation)
    )
    bus_copy.sync()  # No revocation is told before its entry is on the bus.
    start, bus = bus_copy.bounds(topics.handovers).stop, bus_copy.bus
    for index in range(0, len(left), _FAREWELL_BATCH):
        farewells = (Farewell(new.fingerprint, *each).signed(signer) for each in left[index : index + _FAREWELL_BATCH])
        bus_copy.append(topics.handovers, [(0, farewell.encode()) for farewell in farewells])
    places = bus.run(locate_all(bus.bus, topics, new, range(start, bus_copy.bounds(topics.handovers).stop), Farewell))
    bus_copy.bounds(topics.links)  # Creates the topic if it is missing.
    bus.run(write_directory(bus.bus, topics, new, places, Farewell))


def restore_handovers(
    bus_copy: BusCopy,
    actor: str,
    bus_address: str,
    should_stop: Callable[[], bool] = lambda: False,
    *,
    after_a_theft: bool = False,
) -> None:
    """Writes again what the bus lacks of earlier rotations, for the devices that slept through them.

    A thief may have written a directory, so after a theft none is taken for proof that all is there.
    """
    known = bus_copy.ledger.generations()
    if not known.lineage.links:
        return
    bus_copy.announce_lineage()
    feed = BusFeed(bus_copy.bus.bus, bus_copy.topics)
    bus_copy.links_on_the_bus(feed)

    def lacks(kind: Kind, new: Generation) -> bool:
        return after_a_theft or not bus_copy.bus.run(feed.has_all(kind, new.parameters))

    for old, new in pairwise(known.lineage.generations[: known.completed]):
        if not new.erased and lacks(Farewell, new):
            write_farewells(bus_copy, actor, new.parameters)
        if not old.erased and lacks(Handover, new):
            handing = Handing(bus_copy, actor, bus_address, old.parameters, new.parameters)
            handing.should_stop = should_stop
            handing.run()
            handing.write_directory()
