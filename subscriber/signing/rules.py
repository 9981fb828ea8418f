"""What a signer claims, and with which key. No I/O.

1. It claims only what the holder's current key has: the name, and those of its groups that were asked for.
2. With a name, it takes the oldest generation that has the period. A checker whose file is from before a rotation then
   goes on working until that generation is retired.
3. With no name, it takes the generation that the period belongs to, as every other member does. Any other choice would
   tell members apart. So would a clock, and by default an anonymous token has no expiry beyond that of its period.
4. It never signs in a stolen generation.
"""

import math
from collections.abc import Sequence

from keytide.reporting.errors import InputError
from keytide.reporting.text import quoted, some_of
from keytide.schemas import limits
from keytide.schemas.periods import Schedule
from keytide.schemas.rotation.lineage import Generation, generation_for

TOKEN_LIFETIME = 300
_LONGEST_REST = 10


def check_claims(name: str, own_groups: Sequence[str], groups: Sequence[str], *, anonymous: bool) -> None:
    has = f"its groups are {some_of(own_groups, limits.GROUPS)}" if own_groups else "it is in no group"
    for group in groups:
        if group not in own_groups:
            raise InputError(f"the key of {quoted(name)} is not in the group {quoted(group)}; {has}")
    if anonymous and not groups:
        raise InputError(f"an anonymous proof is that of a group, so name one with --as-group; {has}")
    if len(groups) + (not anonymous) > limits.CLAIMS:
        raise InputError(f"a proof holds at most {limits.CLAIMS} claims, and the name is one of them")


def generations_to_sign_in(generations: Sequence[Generation], period: int, *, anonymous: bool) -> list[Generation]:
    """The best first."""
    choices = [generation_for(generations, period)] if anonymous else generations
    return [each for each in choices if each.has_updates_for(period) and not each.stolen]


def rest_between_looks(schedule: Schedule, last_took: float, *, in_an_outage: bool) -> float:
    """Seconds. Short beside a period, or a live device's tokens would be late. Long beside a look at a silent bus."""
    wanted = min(1, schedule.length / 4) if in_an_outage else schedule.length / 4
    return min(_LONGEST_REST, max(wanted, 4 * last_took))


def expiry(schedule: Schedule, period: int, clock: float, lag: int, lifetime: int | None, *, anonymous: bool) -> int:
    """`lag` is by how much the clock was seen to be behind. The rules for age end a token in any case."""
    if anonymous and lifetime is None:
        return limits.LAST_SECOND
    # A clock that is provably behind does not say how much of the period is left.
    now = schedule.start(period + 1) if schedule.is_behind(clock, period) else max(clock + lag, schedule.start(period))
    step = 60 if anonymous else 1
    return min(limits.LAST_SECOND, step * math.ceil((now + (lifetime or TOKEN_LIFETIME)) / step))
