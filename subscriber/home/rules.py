"""What a home makes of its keys and updates. No I/O, so the answers are the same from any bus, relay or bundle.

1. The current key is the one that was issued last. The order in which keys were installed does not count.
2. In each generation, each recipient (the name, or a group) belongs to the newest key that has it. That key opens all
   of the recipient's past too. So an older key is still followed only for the groups that the newer ones lost.
3. A period is settled when, in each generation that has updates for it and for every recipient, some key holds the
   update, or the key that the recipient belongs to is shown to be shut out. A generation whose handover has not come
   settles nothing. Mail for a period that is not settled waits.
4. The home is revoked when its current key is, or the one that it was handed over from. Only a signed chunk or a
   farewell shows that. A chunk shows it from some period on: the true start may be earlier, until the update before it
   has come. What is said of an old key does not count against a new one whose generation has begun and says otherwise,
   nor if the old generation is stolen.
5. A home that keeps only recent periods counts back from the newest signed one, never from its clock.
"""

from collections.abc import Collection, Mapping, Sequence

from keytide.runtime.frozen import frozen
from keytide.schemas.names import Recipient
from keytide.schemas.periods import Schedule, runs, without
from keytide.schemas.rotation.lineage import Generation, Lineage
from keytide.schemas.slots import generation_of

_NO_END = 2**63 - 1


@frozen
class HeldKey:
    slot: int
    serial: int
    """Its place in the order in which the authority issued the generation's keys."""
    recipients: frozenset[Recipient]
    issued_period: int
    revoked_from: int | None
    """The earliest period that a signed chunk has shut it out of."""
    successor: int | None = None
    """The slot of the same holder's key in a later generation."""

    @property
    def generation(self) -> int:
        return generation_of(self.slot)

    def is_shut_out_of(self, period: int) -> bool:
        return self.revoked_from is not None and period >= self.revoked_from


class _Tree:
    """A home's keys in one generation, the newest first."""

    def __init__(self, generation: Generation, keys: list[HeldKey]) -> None:
        self.generation, self.keys = generation, keys
        self.owners: dict[Recipient, HeldKey] = {}
        for key in keys:
            for recipient in key.recipients:
                self.owners.setdefault(recipient, key)

    def _having(self, recipient: Recipient) -> list[HeldKey]:
        return [key for key in self.keys if recipient in key.recipients]

    def is_settled(self, period: int, slots_with_update: Collection[int]) -> bool:
        for recipient, owner in self.owners.items():
            is_open = any(key.slot in slots_with_update for key in self._having(recipient))
            if not is_open and not owner.is_shut_out_of(period):
                return False
        return True

    def gaps(self, periods_by_slot: Mapping[int, Sequence[int]], within: range) -> list[range]:
        missing: list[range] = []
        for recipient, owner in self.owners.items():
            keys = self._having(recipient)
            held = _joined([run for key in keys for run in runs(periods_by_slot.get(key.slot, ()))])
            start = min(key.issued_period for key in keys)
            if held and start > held[-1].stop:
                start = held[0].start  # The clock that issued it was ahead.
            stop = within.stop if owner.revoked_from is None else owner.revoked_from
            if owner.successor is not None:
                stop = min(stop, within.stop)  # Only the newest generation shows that a period has begun.
            if self.generation.retired_from is not None:
                stop = min(stop, self.generation.retired_from)
            missing += without(range(max(start, within.start, self.generation.first_period), stop), held)
        return missing


class Holdings:
    """A home's keys, the generations that it knows of, and the oldest period that it keeps."""

    def __init__(
        self, keys: Collection[HeldKey], generations: Sequence[Generation], oldest_kept: int, begun: int = 0
    ) -> None:
        self.begun = begun
        self.keys = sorted(keys, key=lambda key: (key.generation, key.serial), reverse=True)
        self.current = self.keys[0]
        self.oldest_kept = oldest_kept
        self._trees = {
            each.number: _Tree(each, [key for key in self.keys if key.generation == each.number])
            for each in reversed(generations)
        }

    @property
    def followed(self) -> tuple[int, ...]:
        """The slots whose updates are fetched, the current key's first."""
        return tuple(dict.fromkeys(key.slot for tree in self._trees.values() for key in tree.owners.values()))

    @property
    def holder(self) -> list[HeldKey]:
        """The current key, and those that it was handed over from."""
        chain = [self.current]
        for key in self.keys:
            if key.successor == chain[-1].slot:
                chain.append(key)
        return chain

    @property
    def revoked_from(self) -> int | None:
        older = [key for key in self.holder[1:] if not self._trees[key.generation].generation.stolen]
        first_period = self._trees[self.current.generation].generation.first_period
        if self.current.revoked_from is None:
            # An old master key could say this of any leaf. Once the new generation has begun, that one must agree.
            older = [key for key in older if key.is_shut_out_of(first_period - 1) and self.begun < first_period]
        return min((key.revoked_from for key in (self.current, *older) if key.revoked_from is not None), default=None)

    @property
    def awaited_generation(self) -> Generation | None:
        """The next one, if its link is known and no key of it is held."""
        following = self._trees.get(self.current.generation + 1)
        return following.generation if following else None

    @property
    def ended_with(self) -> int | None:
        """The period from which the current key's generation has no updates, once that period has begun."""
        retired_from = self._trees[self.current.generation].generation.retired_from
        return retired_from if retired_from is not None and retired_from <= self.begun else None

    def handovers_wanted(self) -> list[tuple[HeldKey, Generation]]:
        """Each followed key that may have a successor waiting, with that one's generation. The newest first."""
        wanted = []
        for key in self.keys:
            following = self._trees.get(key.generation + 1)
            if following is None or key.successor is not None or key.slot not in self.followed:
                continue
            is_stolen = self._trees[key.generation].generation.stolen
            if is_stolen or not key.is_shut_out_of(following.generation.first_period):
                wanted.append((key, following.generation))
        return wanted

    def is_settled(self, period: int, slots_with_update: Collection[int]) -> bool:
        """Whether no update that could still come would open anything more of the period."""
        if period < self.oldest_kept:
            return True
        is_revoked = self.revoked_from is not None and period >= self.revoked_from
        for number, tree in self._trees.items():
            if not tree.generation.has_updates_for(period):
                continue
            if number > self.current.generation and not is_revoked:
                return False
            if not is_revoked and not tree.is_settled(period, slots_with_update):
                return False
        return True

    def gaps(self, periods_by_slot: Mapping[int, Sequence[int]], newest: int | None) -> list[range]:
        """The periods up to the newest that are needed, and whose update is not held."""
        within = range(self.oldest_kept, 0 if newest is None else newest + 1)
        return _joined([gap for tree in self._trees.values() for gap in tree.gaps(periods_by_slot, within)])

    def is_revocation_exact(self, slots_with_period_before: Collection[int]) -> bool:
        """Whether the holder is known not to be revoked from any earlier than `revoked_from`."""
        earliest = max(min(key.issued_period for key in self.holder), self.oldest_kept)
        held_before = any(key.slot in slots_with_period_before for key in self.holder)
        return held_before or (self.revoked_from or 0) <= earliest


def _joined(ranges: Collection[range]) -> list[range]:
    joined: list[range] = []
    for run in sorted(ranges, key=lambda run: run.start):
        if joined and run.start <= joined[-1].stop:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, run.stop))
        else:
            joined.append(run)
    return joined


def oldest_kept(schedule: Schedule, first_period: int, newest: int | None, keep: int | None) -> int:
    """`keep` is in seconds, and None for ever."""
    if keep is None or newest is None:
        return first_period
    return max(first_period, schedule.period_at(schedule.start(newest) - keep))


def ends_of_telling_the_time(slots: Collection[int], lineage: Lineage) -> dict[int, int]:
    """By slot, the period from which its chunks no longer tell the time: an old master key could sign any."""
    newest, ends = min(max(map(generation_of, slots), default=1), lineage.newest.number), {}
    for slot in slots:
        own = generation_of(slot)
        starts = [each.first_period for each in lineage.generations if own < each.number <= newest]
        thefts = [link.first_period for link in lineage.links if link.stolen and link.parameters.generation > own]
        ends[slot] = min([*starts, *thefts], default=_NO_END)
    return ends
