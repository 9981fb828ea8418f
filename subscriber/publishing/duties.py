"""What a publisher does by itself: follow files, draw values anew, and publish again before anything ages out."""

import asyncio
import logging
import math
import time
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from keytide.reporting.errors import InputError, KeytideError, explain
from keytide.reporting.text import counted
from keytide.runtime.retry import Retry
from keytide.subscriber.home.turns import in_turn
from keytide.subscriber.publishing import origins, rules
from keytide.subscriber.publishing.kept import Failure, Kept
from keytide.subscriber.publishing.listing import faults_of
from keytide.subscriber.publishing.press import BATCH, TURN, Press, Run
from keytide.subscriber.publishing.setting import Change, Setter

log = logging.getLogger("keytide.subscriber")

_LOOK_EVERY = 1
_LONGEST_FAILURE = 2000
_SURVEY_EVERY = 3600
_SURVEY_SECONDS_EACH = 0.1


class Duties:
    def __init__(self, press: Press) -> None:
        self._press, self._store, self._home = press, press.store, press.home
        self._secrets: tuple[object, dict[bytes, Kept]] = (None, {})
        self._surveyed_at = -math.inf
        self._surveyed_with: object = None
        self._done_for: object = None
        self._is_a_daemons = False
        """A command reports the faults at its end."""

    def _all(self) -> dict[bytes, Kept]:
        if (stamp := self._store.stamp()) != self._secrets[0]:
            self._secrets = (stamp, self._store.all_of(Kept))
        return self._secrets[1]

    async def _note(self, tag: bytes, seen: Kept, noted: Kept) -> None:
        """Unless a command has changed the secret meanwhile."""
        if noted == seen:
            return
        async with in_turn(TURN, self._home.path):
            if self._store.get(Kept, tag) == seen:
                self._store.put([(tag, noted)])
                for fault in faults_of(self._press, noted) if self._is_a_daemons else ():
                    log.warning("%s", fault)

    async def _change_of(self, tag: bytes, kept: Kept) -> Change | None:
        origin, newest, contents = kept.origin, kept.values[-1], None
        if origin.every and self._press.clock() >= newest.set_at + origin.every:
            contents = origins.drawn(origin)
        elif origin.files:
            try:
                contents, fault = origins.read_at_rest(origin), ""
            except InputError as error:
                fault = str(error)
            await self._note(tag, kept, replace(kept, fault=fault))
        if contents is None or contents.encode() == newest.encoded_contents:
            return None
        return Change(self._press.place_of(kept), contents, origin, after=newest.version)

    async def _changes(self) -> dict[bytes, Change]:
        live = {tag: kept for tag, kept in self._all().items() if not kept.rival and any(kept.origin)}
        return {tag: change for tag, kept in live.items() if (change := await self._change_of(tag, kept))}

    async def _absent_among(self, run: Run, secrets: dict[bytes, Kept]) -> set[bytes]:
        """It notes the higher versions that it sees. One that the bus has lost still counts, since devices have it."""
        survey = await run.survey(secrets)
        for tag, kept in secrets.items():
            earlier = (
                kept.rival if kept.rival and not rules.is_void(self._home.lineage, kept.rival.generation) else None
            )
            await self._note(tag, kept, replace(kept, rival_row=survey.rivals.get(tag, earlier)))
        return secrets.keys() - survey.present - survey.rivals.keys()

    async def _publish_again(self, run: Run, tags: set[bytes]) -> int:
        left, count = iter(sorted(tags)), 0
        while batch := list(islice(left, BATCH)):
            async with in_turn(TURN, self._home.path):
                secrets = {tag: kept for tag in batch if (kept := self._store.get(Kept, tag)) and not kept.rival}
                done = await run.publish(secrets, await run.prover()) if secrets else {}
            count += sum(not kept.rival for kept in done.values())
        return count

    def _is_survey_due(self) -> bool:
        """A new link can void a rival."""
        pause = max(min(_SURVEY_EVERY, 4 * self._press.schedule.length), _SURVEY_SECONDS_EACH * len(self._all()))
        return time.monotonic() > self._surveyed_at + pause or self._surveyed_with != self._home.lineage

    async def _due(self, run: Run) -> set[bytes]:
        """Those that are superseded too. The survey may find that they no longer are."""
        proof, lineage = (await run.prover()).blank, self._home.lineage
        longest = rules.longest_pause(self._press.schedule, proof.period, await run.host.oldest_period())
        facts = (lineage, proof.fingerprint, proof.period, longest)
        return {tag for tag, kept in self._all().items() if rules.is_due(kept, *facts)}

    async def _work(self, changes: dict[bytes, Change], *, everything: bool) -> int:
        async with self._press.running() as run:
            due = set(self._all()) if everything else await self._due(run)
            is_whole, lineage = everything or self._is_survey_due(), self._home.lineage
            wanted = {tag: kept for tag, kept in self._all().items() if is_whole or tag in due or tag in changes}
            due |= await self._absent_among(run, wanted) if wanted else set()
            done = await Setter(self._press, run).set(changes)
            for tag, kept in done.items():
                log.info("set version %s of the secret %s", kept.values[-1].version, changes[tag].place)
            count = len(done) + await self._publish_again(run, due - done.keys())
        if is_whole:
            self._surveyed_at, self._surveyed_with = time.monotonic(), lineage
        return count

    async def _try_to_work(self, changes: dict[bytes, Change], *, everything: bool) -> int:
        """A failure stays in the home, or a certificate could expire with the status saying that all is well."""
        try:
            count = await self._work(changes, everything=everything)
        except KeytideError as error:
            failure = Failure(f"cannot publish secrets: {explain(error)}"[:_LONGEST_FAILURE])
            with suppress(KeytideError):
                self._store.put([(b"", failure)] if failure != self._store.get(Failure, b"") else [])
            error.args = (failure.text,)
            raise
        self._store.drop(Failure, self._store.all_of(Failure))
        return count

    def _has_the_current_key(self) -> bool:
        """Without it nothing can be signed, and the home's status says so."""
        return (self._home.newest() or 0) >= self._press.schedule.period_at(self._press.clock())

    async def do_once(self, *, everything: bool = False) -> int:
        """Gives how many secrets it has published."""
        rests = []
        for kept in self._all().values():
            try:
                rests.append(origins.time_to_rest(kept.origin))
            except InputError:
                continue  # It is noted below.
        await asyncio.sleep(max(rests, default=0))
        changes = await self._changes()
        can_wait = not everything and not changes and not self._has_the_current_key()
        return 0 if can_wait or not self._all() else await self._try_to_work(changes, everything=everything)

    async def _do_what_is_due(self) -> None:
        home, changes = self._home, await self._changes()
        if not self._all() or not self._has_the_current_key() or home.holdings().revoked_from is not None:
            return
        unsent = [tag for tag, kept in self._all().items() if not kept.values[-1].is_out and not kept.rival]
        occasion = (home.newest(), home.lineage, home.bus)
        if changes or unsent or self._store.all_of(Failure) or occasion != self._done_for or self._is_survey_due():
            if count := await self._try_to_work(changes, everything=False):
                log.info("published %s", counted(count, "secret"))
            self._done_for = occasion

    async def do_forever(self) -> None:
        retry, self._is_a_daemons = Retry(log, longest=60), True
        while True:
            async with retry():
                await self._do_what_is_due()
            await asyncio.sleep(_LOOK_EVERY)
