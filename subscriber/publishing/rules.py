"""Which period a value is for, what a record holds, and when it is published again. No I/O.

1. A new value is for the next period: one past the later of the newest update, and the period of the clock plus the
   tolerance. So no key that was revoked before can open it, unless that revocation was dated later.
2. Its version is higher than any that the publisher has set or seen, and no later than the proof's period.
3. A record holds the current value and the pending ones. The current one is encrypted anew, to the current period, and
   never to one before it took effect. A value that a higher one would overtake is left out.
4. A secret is published again when a value takes effect, when its generations change, and then at growing intervals.
   Those stay within a week, and within a third of the time that the bus has been seen to keep an update.
5. A publisher that has seen a higher version than its own publishes that secret no more, until it is set again.
6. A thief of the master key can publish an update for any period. So after the cure, a rival from before counts for
   nothing, and a value that was set in a period still to come is set anew.
"""

from collections.abc import Sequence

from keytide.schemas import limits
from keytide.schemas.periods import Schedule
from keytide.schemas.rotation.lineage import Lineage, generation_for
from keytide.schemas.secrets.record import LAST_COUNTER, Version
from keytide.subscriber.publishing.kept import Kept, Value

_GROWTH = 4
_MOST_KEPT = 8


def next_period(schedule: Schedule, clock: float, newest: int) -> int:
    return max(newest, schedule.period_at(clock + schedule.tolerance)) + 1


def next_version(known: Sequence[Version], period: int, identifier: bytes) -> Version | None:
    """None if this period has no higher one left."""
    highest = max(known, default=None)
    if highest is None or highest.period < period:
        return Version(period, 0, identifier)
    if highest.period > period or highest.counter == LAST_COUNTER:
        return None
    return Version(period, highest.counter + 1, identifier)


def is_void(lineage: Lineage, fingerprint: bytes) -> bool:
    generation = lineage.with_fingerprint(fingerprint)
    return generation is None or generation.stolen


def without_the_future(values: Sequence[Value], period: int, start: int) -> list[Value]:
    """`start` is when the period began."""
    sound = [value for value in values if value.version.period <= period]
    if len(sound) == len(values):
        return sound
    newest = values[-1]
    version = next_version([value.version for value in sound], period, newest.version.id) or sound.pop().version
    return [*sound, newest._replace(version=version, period=period + 1, set_at=start, is_out=False)]


def in_turn(values: Sequence[Value]) -> list[Value]:
    """Those that are in force at some time, oldest first."""
    return [value for i, value in enumerate(values) if all(value.period < later.period for later in values[i + 1 :])]


def current(values: Sequence[Value], period: int) -> Value | None:
    return next((value for value in reversed(values) if value.period <= period), None)


def pending(values: Sequence[Value], period: int) -> list[Value]:
    return [value for value in in_turn(values) if value.period > period]


def previous(values: Sequence[Value], period: int) -> Value | None:
    begun = [value for value in values if value.period <= period]
    return begun[-2] if len(begun) > 1 else None


def to_publish(values: Sequence[Value], period: int) -> list[Value]:
    """If there are too many, the first to take effect stay, and the newest."""
    found = [*filter(None, [current(values, period)]), *pending(values, period)]
    return [*found[:-1][: limits.SECRET_VALUES - 1], found[-1]]


def with_another(values: Sequence[Value], new: Value) -> list[Value]:
    """While the bus is down, values that never went out must not push out those that did."""
    unsent = [value for value in values if not value.is_out]
    return [value for value in (*values, new) if value not in unsent[: -_MOST_KEPT // 2]]


def once_out(values: Sequence[Value], period: int) -> list[Value]:
    """What is left to keep once `to_publish` is on the bus: that, and the value that was in force before."""
    sent = to_publish(values, period)
    before = current([value for value in values if value.is_out and value.version < sent[0].version], period)
    return [*filter(None, [before]), *(value._replace(is_out=True) for value in sent)]


def generations_for(lineage: Lineage, signer: bytes, values: Sequence[Value], period: int) -> tuple[bytes, ...]:
    periods = (max(period, value.period) for value in to_publish(values, period))
    return (signer, *(generation_for(lineage.generations, each).parameters.fingerprint for each in periods))


def longest_pause(schedule: Schedule, period: int, oldest_on_offer: int | None) -> int:
    """In periods."""
    span = 0 if oldest_on_offer is None else period - oldest_on_offer
    return max(1, min(limits.SECRET_RENEWAL // schedule.length, span // 3))


def is_due(kept: Kept, lineage: Lineage, signer: bytes, period: int, longest: int) -> bool:
    last, values = kept.publication, kept.values
    if last is None or not values[-1].is_out or last.generations != generations_for(lineage, signer, values, period):
        return True
    if any(last.period < value.period <= period for value in values):
        return True
    return period - last.period >= max(1, min(longest, _GROWTH * (last.period - values[-1].version.period)))
