"""Fetches a home's updates over HTTP: from the tree of files, or else by the routes of an older relay."""

import time
from collections.abc import Iterator, Sequence
from itertools import islice

from keytide.bus.base import Unknown
from keytide.bus.http.tree import CutOffError, NoTreeError, SiteClient
from keytide.network.settings import load_settings
from keytide.reporting.errors import UnavailableError
from keytide.runtime.sleeping import sleep
from keytide.schemas import site
from keytide.schemas.periods import runs, without
from keytide.schemas.slots import generation_of
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.relay_clock import note_relay_lead
from keytide.subscriber.home.status import stranded_from
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.by_leaf_source import ByLeafSource
from keytide.subscriber.updates.downloads import MOST_FAILURES, Downloads
from keytide.subscriber.updates.intake import Intake
from keytide.subscriber.updates.polling import MeteredPolling, Polling
from keytide.subscriber.updates.rotations import Rotations
from keytide.subscriber.updates.source import Reach

_TRY_THE_TREE_EVERY = 300
_TRY_A_CUT_OFF_RELAY_EVERY = 10
_WAIT_OF_SEVERAL = 2
_DATE_STEP = 2
_HURRY_FOR_A_HANDOVER = 86400


class HttpSource:
    def __init__(self, keyring: Keyring, slots: Sequence[int], address: str) -> None:
        self._keyring, self._home, self._address = keyring, keyring.home, address
        self._client = SiteClient(address, keyring.parameters.id, load_settings(self._home.path).relay)
        self._rotations = Rotations(keyring, self._client)
        self._intakes = {slot: Intake(keyring, slot) for slot in slots}
        self._is_metered = self._home.choices.is_metered
        self._polling = (MeteredPolling if self._is_metered else Polling)(keyring.parameters.schedule, time.monotonic())
        self._downloads = Downloads(self._home, self._client)
        self._ask_at = 0.0
        self._missing: dict[int, Iterator[int]] = {}
        """By slot, the offered periods that are still to be fetched, the newest first."""
        self._complete_for: site.Head | None = None
        self._by_leaf: list[ByLeafSource] = []
        self._by_leaf_until = 0.0

    async def step(self, wait: float) -> Reach:
        try:
            return await self._step(wait)
        except BaseException:
            self._start_afresh()
            raise

    async def _step(self, wait: float) -> Reach:
        if time.monotonic() < self._by_leaf_until:
            return await self._step_by_leaf(wait)
        is_head_due = not self._missing or (wait and time.monotonic() >= self._ask_at)
        if is_head_due:
            return await self._ask_for_the_head(may_wait=bool(wait))
        await self._fetch_some()
        return self._reach()

    def _reach(self) -> Reach:
        return Reach.THE_NEWEST if self._missing else Reach.ALL

    def _start_afresh(self) -> None:
        if self._missing:
            self._downloads.failed()
        self._polling.surprise(time.monotonic())
        self._missing, self._complete_for, self._by_leaf_until, self._ask_at = {}, None, 0, 0
        if self._is_metered:  # An error costs as much as an answer.
            self._ask_at = time.monotonic() + self._polling.pause(time.monotonic(), self._clock())

    async def _newest_that_is_settled(self) -> int:
        """A key that is revoked or cut off gets no more, so for it the host's word will do."""
        holdings, offered = self._home.holdings(), (await self._client.signs(self._home.lineage)).begun
        has_ended = holdings.revoked_from is not None or stranded_from(self._home) is not None
        if holdings.ended_with is not None and offered is not None:
            # A host that answers 403 for a missing file never says that there is no handover.
            waited = (offered - holdings.ended_with) * self._keyring.parameters.schedule.length
            has_ended = has_ended or waited > _HURRY_FOR_A_HANDOVER
        return max(self._home.newest_signed(), (offered or 0) if has_ended else 0)

    def _plan_the_next_poll(self, newest: int | None) -> None:
        self._polling.saw(newest, time.monotonic(), self._clock())
        self._ask_at = time.monotonic() + self._polling.pause(time.monotonic(), self._clock())

    def _clock(self) -> float:
        """A metered device has one chance in a period, so it goes by the host's clock if that differs."""
        lead = self._client.lead
        return time.time() + (lead if self._is_metered and abs(lead) > _DATE_STEP else 0)

    async def _ask_for_the_head(self, *, may_wait: bool) -> Reach:
        has_slept = await sleep(self._ask_at - time.monotonic() if may_wait else 0)
        if has_slept:
            self._polling.surprise(time.monotonic())
        try:
            head = await self._client.head()
        except (NoTreeError, CutOffError) as error:
            return await self._do_without_the_tree(error)
        await self._take_in(head)
        if self._is_metered:
            self._plan_the_next_poll(await self._newest_that_is_settled())
        return self._reach()

    async def _do_without_the_tree(self, error: NoTreeError | CutOffError) -> Reach:
        """Only with a relay that never had one, or that asks for this. Any other fault is tried again as it is."""
        has_lost_its_head = isinstance(error, NoTreeError) and self._client.last_head is not None
        if has_lost_its_head or any(generation_of(slot) > 1 for slot in self._intakes):
            raise error
        if not self._by_leaf:
            is_released = isinstance(error, NoTreeError)
            self._by_leaf = [
                ByLeafSource(self._keyring, slot, self._address, is_released=is_released) for slot in self._intakes
            ]
        try:
            reach = await self._step_by_leaf(0)
        except UnavailableError as fault:
            raise UnavailableError(f"{fault}; {error}") from None
        await self._rotations.check(Unknown(str(error)))
        pause = _TRY_THE_TREE_EVERY if isinstance(error, NoTreeError) else _TRY_A_CUT_OFF_RELAY_EVERY
        self._by_leaf_until = time.monotonic() + pause
        return reach

    async def _step_by_leaf(self, wait: float) -> Reach:
        """The server then learns the leaf, and no cache can share its answers."""
        wait = min(wait, max(1, self._by_leaf_until - time.monotonic()))
        wait = wait if len(self._by_leaf) == 1 else min(wait, _WAIT_OF_SEVERAL)
        return min([await source.step(wait) for source in self._by_leaf])

    def _lacking(self, slot: int, head: site.Head) -> Iterator[int]:
        held, oldest = runs(self._home.periods(slot)), self._home.holdings().oldest_kept
        generation = self._home.lineage.numbered(generation_of(slot))
        stolen_from = generation.stolen_from if generation else None
        for offered in reversed(head.periods.get(self._intakes[slot].key.parameters.generation_id, ())):
            wanted = range(max(offered.start, oldest), min(offered.stop, stolen_from or offered.stop))
            for run in reversed(without(wanted, held)):
                period = run.stop
                while (period := min(period, self._home.revoked_from(slot) or period) - 1) >= run.start:
                    yield period

    async def _take_in(self, head: site.Head) -> None:
        self._client.last_missing = None
        note_relay_lead(self._home, self._client.lead)
        await self._rotations.check(await self._client.records_of(head))
        newest = (await self._client.signs(self._home.lineage)).begun
        if not self._is_metered:
            self._plan_the_next_poll(newest)
        self._intakes = {slot: intake for slot, intake in self._intakes.items() if self._home.holds(slot)}
        if head != self._complete_for:
            self._complete_for, self._missing = head, {slot: self._lacking(slot, head) for slot in self._intakes}
            self._downloads.begin()
            failed = await self._fetch_some(1)
            if newest in failed:
                said = f" (it answered {self._client.last_missing.reason})" if self._client.last_missing else ""
                raise UnavailableError(
                    f"{self._client.url} offers period {newest}, but has no valid chunk of it yet{said}"
                )
        if newest is not None and self._home.lineage.links and newest != self._home.notes.get(Note.REACHED):
            self._home.notes.set(Note.REACHED, newest)  # Downwards too, or one false head would count for good.

    async def _fetch_some(self, most: int | None = None) -> list[int]:
        """Returns the periods that were offered and did not come."""
        all_failed = []
        for slot, missing in list(self._missing.items()):
            batch = await self._downloads.fetch(self._intakes[slot], islice(missing, most))
            oldest = self._home.holdings().oldest_kept
            failed = self._home.lacking([period for period in batch if period >= oldest], slot)
            if failed:
                self._complete_for = None
            # The head is only the server's word. One that keeps offering what it cannot give is left for later.
            gives_nothing = len(failed) >= MOST_FAILURES and failed[-MOST_FAILURES:] == batch[-MOST_FAILURES:]
            if not batch or batch[-1] < oldest or gives_nothing:
                del self._missing[slot]
            all_failed += failed
        return all_failed

    async def close(self) -> None:
        for source in self._by_leaf:
            await source.close()
        await self._client.close()
