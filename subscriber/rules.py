"""What a home makes of its keys and updates. No I/O, so the answers are the same from any bus, relay or bundle.

1. The current key is the one that was issued last. The order in which keys were installed does not count.
2. Each recipient (the name, or a group) belongs to the newest key that has it. That key opens all of the
   recipient's past too. So an older key is still followed only for the groups that the newer ones lost.
3. A period is settled when, for every recipient, some key that has it holds the period's update, or the key that
   it belongs to is shown to be shut out. Mail for any other period waits.
4. The home is revoked when its current key is. Only a signed chunk shows that, and only from some period on:
   the true start may be earlier, until the update before it has come.
5. For a revoked home, no more mail can come once none waits for a period before the revocation. The authority
   may still be catching up on those, so they are given time.
6. A home that keeps only recent periods counts back from the newest signed one, never from its clock.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from keytide.schemas.names import Recipient
from keytide.schemas.periods import Schedule, runs, without

PATIENCE = 120
"""Seconds for which a missed period is waited for, after the last one came."""


@dataclass(frozen=True)
class HeldKey:
    leaf: int
    serial: int
    """Its place in the order in which the authority issued keys."""
    recipients: frozenset[Recipient]
    issued_period: int
    revoked_from: int | None
    """The earliest period that a signed chunk has shut it out of."""

    def is_shut_out_of(self, period: int) -> bool:
        return self.revoked_from is not None and period >= self.revoked_from


class Holdings:
    """A home's keys, and the oldest period that it keeps."""

    def __init__(self, keys: Collection[HeldKey], oldest_kept: int) -> None:
        self.keys = sorted(keys, key=lambda key: key.serial, reverse=True)
        self.current = self.keys[0]
        self.oldest_kept = oldest_kept
        self._owners: dict[Recipient, HeldKey] = {}
        for key in self.keys:
            for recipient in key.recipients:
                self._owners.setdefault(recipient, key)

    @property
    def followed(self) -> tuple[int, ...]:
        """The leaves whose updates are fetched, the current key's first."""
        return tuple(dict.fromkeys(key.leaf for key in self._owners.values()))

    @property
    def revoked_from(self) -> int | None:
        return self.current.revoked_from

    def _having(self, recipient: Recipient) -> list[HeldKey]:
        return [key for key in self.keys if recipient in key.recipients]

    def is_settled(self, period: int, leaves_with_update: Collection[int]) -> bool:
        """Whether no update that could still come would open anything more of the period."""
        if period < self.oldest_kept:
            return True
        for recipient, owner in self._owners.items():
            is_open = any(key.leaf in leaves_with_update for key in self._having(recipient))
            if not is_open and not owner.is_shut_out_of(period):
                return False
        return True

    def gaps(self, periods_by_leaf: Mapping[int, Sequence[int]]) -> list[range]:
        """The periods that are needed and known to have begun, and whose update is not held."""
        newest = max((periods[-1] for periods in periods_by_leaf.values() if periods), default=-1)
        missing: list[range] = []
        for recipient, owner in self._owners.items():
            keys = self._having(recipient)
            held = runs(sorted({period for key in keys for period in periods_by_leaf.get(key.leaf, ())}))
            stop = newest + 1 if owner.revoked_from is None else owner.revoked_from
            start = min(key.issued_period for key in keys)
            if held and start > held[-1].stop:
                start = held[0].start  # The clock that issued it was ahead.
            missing += without(range(max(start, self.oldest_kept), stop), held)
        return _joined(missing)

    def is_revocation_exact(self, leaves_with_period_before: Collection[int]) -> bool:
        """Whether the current key is known not to be revoked from any earlier than `revoked_from`."""
        earliest = max(self.current.issued_period, self.oldest_kept)
        return self.current.leaf in leaves_with_period_before or self.current.is_shut_out_of(earliest)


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


def more_mail_can_come(
    schedule: Schedule, revoked_from: int, awaited: Collection[int], newest_signed: int, quiet_seconds: float
) -> bool:
    """For a revoked home. `awaited` are the unsettled periods that mail waits for."""
    if not any(period < revoked_from for period in awaited):
        return False
    # An authority publishes what it missed right after the current period. Later than that, it has aged out.
    has_moved_on = (newest_signed - revoked_from) * schedule.length >= max(2 * schedule.length, PATIENCE)
    return not has_moved_on and quiet_seconds < PATIENCE
