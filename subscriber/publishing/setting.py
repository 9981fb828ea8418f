"""Gives secrets new values."""

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice

from keytide.bus.base import DeniedError
from keytide.bus.pending_revocations import pending_revocation
from keytide.reporting.errors import RefusedError, UnavailableError
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.secrets.contents import Contents
from keytide.schemas.secrets.place import Place
from keytide.schemas.secrets.record import ID_SIZE, Version
from keytide.subscriber.home.turns import in_turn
from keytide.subscriber.publishing import rules
from keytide.subscriber.publishing.kept import Kept, Origin, Rival, Value
from keytide.subscriber.publishing.press import BATCH, TURN, Press, Run

log = logging.getLogger("keytide.subscriber")

_ATTEMPTS = 3


@dataclass(frozen=True, repr=False)
class Change:
    place: Place
    contents: Contents
    origin: Origin = field(default_factory=Origin)
    is_for_now: bool = False
    after: Version | None = None
    """For a change that no one has asked for: it is made only if this is still the newest version."""


def surprises(before: Kept | None, change: Change) -> Iterator[str]:
    """What someone who sets a secret again, perhaps after a theft, may not have meant."""
    if before is None or change.contents.is_withdrawn:
        return
    if before.values[-1].encoded_contents == change.contents.encode():
        yield "the value is the same as before, so whoever had it still does"
    if before.origin.files and not change.origin.files:
        yield "the secret no longer follows its files; to keep that, set it with --follow"
    if before.origin.every and not change.origin.every:
        yield "the secret is no longer drawn anew; to keep that, set it with --random and --every"


async def check_no_revocation_is_pending(press: Press, period: int) -> None:
    schedule, home = press.schedule, press.home
    later = rules.next_period(schedule, press.clock(), period)
    try:
        found = await pending_revocation(home.bus, home.lineage, period, through=later, directory=home.path)
    except UnavailableError as error:
        log.warning("cannot tell whether a key has just been revoked, and could read this value: %s", error)
        return
    if found is not None:
        raise RefusedError(
            f"a key is revoked only from {schedule.describe(found)}, so it could read a value that takes effect now; "
            "leave out --now"
        )


class Setter:
    def __init__(self, press: Press, run: Run) -> None:
        self._press, self._store, self._run = press, press.store, run
        self._rivals: dict[bytes, Rival] = {}

    def _changed(self, change: Change, kept: Kept | None, proof: Proof) -> Kept:
        place, schedule, clock, period = change.place, self._press.schedule, self._press.clock(), proof.period
        kept = self._press.as_of(kept or Kept(place.name, (place.recipient.name, place.recipient.is_group)), period)
        rivals = [each for each in (kept.rival, self._rivals.get(place.tag)) if each]
        known = [value.version for value in kept.values]
        known += [each.version for each in rivals if not rules.is_void(self._press.home.lineage, each.generation)]
        version = rules.next_version(known, period, os.urandom(ID_SIZE))
        if version is None:
            raise RefusedError(
                f"the secret {place} has a version that nothing in this period can outdo, as a stolen key would leave; "
                f"set it again from {schedule.describe(max(known).period + 1)}"
            )
        start = period if change.is_for_now else rules.next_period(schedule, clock, period)
        set_at = max(int(clock), schedule.start(period))
        value = Value(version, start, set_at, False, change.contents.encode(), proof.fingerprint)
        return replace(kept, rows=tuple(rules.with_another(kept.values, value)), origin_row=change.origin, fault="")

    def _put_back(self, before: Mapping[bytes, Kept | None]) -> None:
        self._store.put([(tag, kept) for tag, kept in before.items() if kept])
        self._store.drop(Kept, [tag for tag, kept in before.items() if kept is None])

    async def _set_batch(self, changes: dict[bytes, Change]) -> dict[bytes, Kept]:
        before, done = {tag: self._store.get(Kept, tag) for tag in changes}, dict[bytes, Kept]()
        changes = {tag: change for tag, change in changes.items() if self._still_holds(change, before[tag])}
        for _ in range(_ATTEMPTS):
            if not changes:
                return done
            try:
                prover = await self._run.prover()
                changed = {tag: self._changed(change, before[tag], prover.blank) for tag, change in changes.items()}
                done |= await self._run.publish(changed, prover)
            except (DeniedError, RefusedError):
                self._put_back({tag: before[tag] for tag in changes})
                raise
            self._rivals |= {tag: rival for tag in changes if (rival := done[tag].rival)}
            changes = {tag: change for tag, change in changes.items() if done[tag].rival and change.after is None}
        for change in changes.values():
            raise RefusedError(f"another key of this name keeps setting the secret {change.place}")
        return done

    def _still_holds(self, change: Change, kept: Kept | None) -> bool:
        return change.after is None or (kept is not None and not kept.rival and kept.values[-1].version == change.after)

    async def set(self, changes: Mapping[bytes, Change]) -> dict[bytes, Kept]:
        """By tag. A bus takes any record, so it is asked first which versions there are to outdo."""
        if self._run.host.is_a_log:
            asked = [tag for tag, change in changes.items() if change.after is None]
            if asked:
                self._rivals = (await self._run.survey({tag: self._store.get(Kept, tag) for tag in asked})).rivals
        done, left = dict[bytes, Kept](), iter(changes.items())
        while batch := dict(islice(left, BATCH)):
            async with in_turn(TURN, self._press.home.path):
                done |= await self._set_batch(batch)
        return done
