"""Keeps a gate informed, of the updates, the links and the notices, and says how well that goes."""

import asyncio
import logging
import math
import time
from contextlib import aclosing

from keytide.reporting.text import counted
from keytide.runtime.retry import Retry
from keytide.schemas.proofs.notice import Notice
from keytide.subscriber.gate.keeper import Keeper
from keytide.subscriber.gate.kept_notices import keep_notices, kept_notices
from keytide.subscriber.gate.notice_reader import PATIENCE, NoticeReader
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.status import describe_rotation_fault
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.follower import keep_up

log = logging.getLogger("keytide.gate")

_WAIT = 5
_SILENT_FOR = 3 * _WAIT
_LOOK_EVERY = 0.25


def _latest(notices: list[Notice]) -> int:
    return max((notice.effective_period for notice in notices), default=0)


class Lookout:
    def __init__(self, keyring: Keyring, keeper: Keeper) -> None:
        self._keyring, self._home, self._keeper = keyring, keyring.home, keeper
        self._retry = Retry(log, longest=2)
        self._read_at = time.monotonic()
        self._doubt_ends_by = time.monotonic() + PATIENCE
        self._in_doubt_since = time.monotonic()

    @property
    def may_know_soon(self) -> bool:
        """Whether a request that is in doubt should wait."""
        return time.monotonic() < self._doubt_ends_by

    @property
    def reads_the_notices(self) -> bool:
        is_silent = time.monotonic() - self._read_at > _SILENT_FOR
        is_hindered = self._keeper.shut or self._retry.fault or is_silent
        return self._keeper.revocations.has_read_all and not is_hindered

    def fault(self) -> str | None:
        """Why the gate is not ready. It shows no name and no address."""
        home, keeper, revocations = self._home, self._keeper, self._keeper.revocations
        if keeper.shut:
            return f"it refuses everyone: {keeper.shut}"
        if not revocations.has_read_all:
            return "it refuses everyone until it has read the notices; the log says why that takes long"
        has_waited = time.monotonic() - self._in_doubt_since >= PATIENCE
        if revocations.unopened_from > keeper.oldest_believed() and has_waited:
            return (
                f"it refuses proofs before period {revocations.unopened_from}, since it cannot open a notice; "
                "`keytide watch --home DIR --once` says why"
            )
        if not self.reads_the_notices:
            return "it cannot read the notices, and goes by periods alone; the log says why"
        if describe_rotation_fault(home) or home.notes.text(Note.BLINDNESS):
            return "it may miss a rotation; `keytide status --home DIR` says why"
        if (home.newest() or 0) < keeper.oldest_believed():
            return "no update has come for any period that it believes; check the authority, and this machine's clock"
        return None

    async def _read(self, reader: NoticeReader, wait: float) -> None:
        keeper = self._keeper
        try:
            await reader.read(wait, keeper.oldest_that_may_matter() + 1)
        except BaseException:
            keeper.knows_the_links_until = -math.inf
            raise
        self._read_at = time.monotonic()
        self._doubt_up_to(_latest(reader.unopened))  # First, since all that follows can fail.
        may_miss_one = describe_rotation_fault(self._home) is not None
        keeper.knows_the_links_until = -math.inf if may_miss_one else reader.links_read_at + _SILENT_FOR

    def _doubt_up_to(self, period: int) -> None:
        revocations = self._keeper.revocations
        if period > revocations.unopened_from:
            if not revocations.unopened_from:
                self._in_doubt_since = time.monotonic()
            self._doubt_ends_by = time.monotonic() + PATIENCE
            revocations.unopened_from = period

    async def _step(self, reader: NoticeReader, wait: float) -> None:
        revocations = self._keeper.revocations
        await self._read(reader, wait)
        await self._open(reader)
        if reader.is_at_the_end and not revocations.has_read_all:
            revocations.has_read_all = True
            log.info("has read the notices, and refuses %s", counted(len(revocations), "revoked name"))
        if reader.expects_an_update:
            await reader.hurry_the_updates()
            await self._open(reader)

    async def _open(self, reader: NoticeReader) -> None:
        keeper, revocations = self._keeper, self._keeper.revocations
        keeper.look_at_the_home()
        if not (reader.unopened or reader.lost or revocations.unopened_from or revocations.lost_from):
            return
        told = await asyncio.to_thread(reader.open_what_can_be, keeper.oldest_that_may_matter() + 1)
        if (count := sum(revocations.add(each.signer, each.revoked) for each in told)) and revocations.has_read_all:
            log.info("a notice has revoked %s", counted(count, "name"))
        applied = reader.forget_the_opened()
        self._doubt_up_to(_latest(reader.unopened))
        if reader.has_been_at_the_end:  # Until then, a new reader may not have come to the notice that is in doubt.
            revocations.lost_from = _latest(reader.lost)
            revocations.unopened_from = _latest(reader.unopened)
        if applied:
            await asyncio.to_thread(keep_notices, self._home, applied)

    def _new_reader(self) -> NoticeReader:
        return NoticeReader(self._keyring, kept_notices(self._home, self._keeper.oldest_that_may_matter() + 1))

    async def catch_up(self) -> None:
        """Reads all that there is now, and raises any fault."""
        await keep_up(self._keyring, once=True)
        async with aclosing(self._new_reader()) as reader:
            while not reader.is_at_the_end:
                await self._step(reader, 0)

    async def _follow_the_notices(self) -> None:
        while True:
            async with self._retry(), aclosing(self._new_reader()) as reader:
                while reader.address == self._home.bus:
                    async with self._retry():
                        await self._step(reader, _WAIT)

    async def _follow_the_home(self) -> None:
        """Another process may be the one that stores an update or a link."""
        retry = Retry(log)
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            async with retry():
                self._keeper.look_at_the_home()

    def start_afresh(self) -> None:
        """What a parent process had read says nothing of the time since."""
        self._keeper.revocations.has_read_all = False
        self._doubt_ends_by = time.monotonic() + PATIENCE

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(keep_up(self._keyring))
                tasks.create_task(self._follow_the_notices())
                tasks.create_task(self._follow_the_home())
        finally:
            self._keeper.revocations.has_read_all = False
