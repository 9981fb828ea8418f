"""Makes a generation's handovers, and sees that they are on the bus. It can stop at any point and be begun again.

A leaf is journalled before its handover leaves. What is already out is learnt from the bus itself.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import chain, islice, pairwise

from keytide.authority import rotation_rules
from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.registry.contract import HOLDERS, Holder
from keytide.authority.rules import Draft
from keytide.bus.handovers import locate_all, write_directory
from keytide.bus.rotation_feed import BusFeed
from keytide.reporting.errors import UnavailableError
from keytide.schemas.parameters import Parameters
from keytide.scheme.cores import parallel_map

_DEAL_BATCH = 256
_SEND_BATCH = 64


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

    def _deal(self, names: list[str]) -> list[Holder]:
        def decide(draft: Draft) -> list[Holder]:
            draft.prefetch(HOLDERS, (name.encode() for name in names))
            return [holder for name in names if (holder := rotation_rules.hand_over(draft, name))]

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
        draft, number, owed, dealt = self._ledger.draft(self._actor), self._new.parameters.generation, [], []
        is_under_way = number > draft.generations.completed
        # On a new bus, a key that has been replaced since is still owed the periods in which it was live.
        replaced = [] if is_under_way else self._ledger.replaced_keys()
        for holder in chain(self._ledger.holders(), replaced):
            if is_under_way and rotation_rules.is_owed(draft, holder):
                owed.append(holder.name)
            elif self._came_by_handover(holder) and rotation_rules.has_use_for(draft, holder, number):
                dealt += [] if holder.leaves[number - 1] in self._places else [holder]
        self._bus_copy.sync()  # An interrupted run may have stopped before its entries were out.
        done, total = len(self._places), len(self._places) + len(dealt) + len(owed)

        def advance(count: int) -> None:
            nonlocal done
            done += count
            progress(done, total)

        self._send(self._lacking(owed, dealt), advance)
        self._read_the_bus()
        return len(self._places)

    def write_directory(self) -> None:
        bus, topics = self._bus_copy.bus, self._bus_copy.topics
        self._bus_copy.bounds(topics.links)  # Creates the topic if it is missing.
        bus.run(write_directory(bus.bus, topics, self._new.parameters, self._places))


def restore_handovers(
    bus_copy: BusCopy, actor: str, bus_address: str, should_stop: Callable[[], bool] = lambda: False
) -> None:
    """Writes again what a new bus lacks of earlier rotations, for the devices that slept through them."""
    known = bus_copy.ledger.generations()
    if not known.lineage.links:
        return
    bus_copy.announce_lineage()
    feed = BusFeed(bus_copy.bus.bus, bus_copy.topics)
    bus_copy.bus.run(feed.records())
    for old, new in pairwise(known.lineage.generations):
        if not old.erased and new.number <= known.completed and not feed.directories(new.parameters):
            handing = Handing(bus_copy, actor, bus_address, old.parameters, new.parameters)
            handing.should_stop = should_stop
            handing.run()
            handing.write_directory()
