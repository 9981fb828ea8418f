"""What a publisher can tell of its secrets. It holds no value, and asks no one."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

from keytide.proofs.rules import true_time
from keytide.schemas import limits
from keytide.schemas.periods import format_time
from keytide.subscriber.publishing import rules
from keytide.subscriber.publishing.kept import Failure, Kept
from keytide.subscriber.publishing.press import Press


@dataclass(frozen=True)
class SecretInfo:
    """A secret that a home publishes, as of its newest value.

    Attributes:
        name: The secret's.
        to: The name that it is for, or None.
        group: The group that it is for, or None.
        version: Of the newest value.
        period: From which that value takes effect.
        state: `current`, `pending`, `withdrawn`, `not published` or `superseded`.
        current_version: Of the value that is in force, or None if there is none yet.
        size: Of the newest value, in bytes.
        parts: Their names, if it has any.
        follows: The files that later values come from.
        every: Seconds after which a random value is drawn anew, or None.
        faults: What needs seeing to.
    """

    name: str
    to: str | None
    group: str | None
    version: str
    period: int
    state: str
    current_version: str | None
    size: int
    parts: tuple[str, ...]
    follows: tuple[str, ...]
    every: int | None
    faults: tuple[str, ...]


def current_period(press: Press) -> int:
    return press.schedule.period_at(true_time(press.schedule, press.clock(), press.home.newest_signed()))


def _troubles(press: Press, kept: Kept, period: int) -> Iterator[str]:
    schedule, newest, last = press.schedule, kept.values[-1], kept.publication
    if kept.rival:
        yield (
            f"is superseded by version {kept.rival.version}, which this home has not set. If another of yours has, "
            "leave it to that one with `keytide secret remove --forget`, or set it again. If not, this name's key is "
            "stolen: reissue it, and set the secret again once the old key's last period is over"
        )
    elif not newest.is_out:
        yield "may not have reached the bus; `keytide secret publish` sends it again"
    elif last and (period - last.period - 1) * schedule.length > limits.SECRET_RENEWAL:
        since = format_time(schedule.start(last.period))
        yield f"was last published at {since}, and will age out; run `keytide subscribe` on this home"
    if kept.fault:
        yield f"cannot follow its file: {kept.fault}"
    if rules.is_void(press.home.lineage, newest.generation) and not newest.contents.is_withdrawn:
        yield "was set under a master key that is stolen, so the thief may know it; set a new value"


def faults_of(press: Press, kept: Kept, period: int | None = None) -> tuple[str, ...]:
    troubles = list(_troubles(press, kept, current_period(press) if period is None else period))
    return tuple(f"the secret {press.place_of(kept)} {each}" for each in troubles)


def _state(kept: Kept, period: int) -> str:
    newest = kept.values[-1]
    if kept.rival:
        return "superseded"
    if not newest.is_out:
        return "not published"
    if newest.contents.is_withdrawn:
        return "withdrawn"
    return "pending" if rules.pending(kept.values, period) else "current"


def info_of(press: Press, kept: Kept, period: int) -> SecretInfo:
    newest, recipient, origin = kept.values[-1], kept.recipient, kept.origin
    contents, current = newest.contents, rules.current([each for each in kept.values if each.is_out], period)
    return SecretInfo(
        name=kept.name,
        to=None if recipient.is_group else recipient.name,
        group=recipient.name if recipient.is_group else None,
        version=str(newest.version),
        period=newest.period,
        state=_state(kept, period),
        current_version=str(current.version) if current else None,
        size=len(contents.part(None)),
        parts=contents.names,
        follows=tuple(os.fsdecode(path) for _, path in origin.files),
        every=origin.every or None,
        faults=faults_of(press, kept, period),
    )


def publishing_faults(press: Press) -> tuple[str, ...]:
    secrets, period = press.store.all_of(Kept), current_period(press)
    faults = [fault for kept in secrets.values() for fault in faults_of(press, kept, period)]
    faults += [each.text for each in press.store.all_of(Failure).values()]
    if press.store.damaged:
        faults.append(f"{press.store.path} is damaged, and {len(press.store.damaged)} of its secrets must be set again")
    return tuple(faults)
