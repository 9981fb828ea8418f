"""Keeps a gate informed, of the updates, the links and the notices, and says how well that goes."""

import asyncio
import logging
import time
from contextlib import aclosing

from keytide.reporting.text import counted
from keytide.runtime.retry import Retry
from keytide.subscriber.gate.keeper import Keeper
from keytide.subscriber.gate.notice_reader import PATIENCE, NoticeReader
from keytide.subscriber.home.keyring import Keyring
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.status import describe_rotation_fault
from keytide.subscriber.updates.follower import keep_up

log = logging.getLogger("keytide.gate")

_WAIT = 5
_SILENT_FOR = 3 * _WAIT
_LOOK_EVERY = 0.25


class Lookout:
    def __init__(self, keyring: Keyring, keeper: Keeper) -> None:
        self._keyring, self._home, self._keeper = keyring, keyring.home, keeper
        self._retry = Retry(log, longest=2)
        self._read_at = time.monotonic()
        self._doubt_ends_by = time.monotonic() + PATIENCE

    @property
    def may_know_soon(self) -> bool:
        """Whether a request that is in doubt should wait."""
        return time.monotonic() < self._doubt_ends_by

    @property
    def reads_the_notices(self) -> bool:
        is_silent = time.monotonic() - self._read_at > _SILENT_FOR
        return self._keeper.revocations.has_read_all and not self._retry.fault and not is_silent

    def fault(self) -> str | None:
        """Why the gate is not ready. It shows no name and no address."""
        home, keeper, revocations = self._home, self._keeper, self._keeper.revocations
        if keeper.shut:
            return f"it refuses everyone: {keeper.shut}"
        if not revocations.has_read_all:
            return "it refuses everyone until it has read the notices; the log says why that takes long"
        if revocations.unopened_from > keeper.oldest_believed() and not self.may_know_soon:
            return f"it refuses proofs before period {revocations.unopened_from}, since it cannot open a notice"
        if not self.reads_the_notices:
            return "it cannot read the notices, and goes by periods alone; the log says why"
        if describe_rotation_fault(home) or home.notes.text(Note.BLINDNESS):
            return "it may miss a rotation; `keytide status --home DIR` says why"
        if (home.newest() or 0) < keeper.oldest_believed():
            return "no update has come for any period that it believes; check the authority, and this machine's clock"
        return None

    async def _step(self, reader: NoticeReader, wait: float) -> None:
        keeper, revocations = self._keeper, self._keeper.revocations
        await reader.read(wait, keeper.oldest_that_may_matter() + 1)
        self._read_at = time.monotonic()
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
        if not reader.unopened and not revocations.unopened_from:
            return
        told = await asyncio.to_thread(reader.open_what_can_be, keeper.oldest_that_may_matter() + 1)
        if (count := sum(revocations.add(each.signer, each.revoked) for each in told)) and revocations.has_read_all:
            log.info("a notice has revoked %s", counted(count, "name"))
        unopened_from = max((notice.effective_period for notice in reader.unopened), default=0)
        if unopened_from > revocations.unopened_from:
            self._doubt_ends_by = time.monotonic() + PATIENCE
        if reader.is_at_the_end or unopened_from > revocations.unopened_from:
            revocations.unopened_from = unopened_from  # A new reader may not have come to that notice yet.

    async def catch_up(self) -> None:
        """Reads all that there is now, and raises any fault."""
        await keep_up(self._keyring, once=True)
        async with aclosing(NoticeReader(self._keyring)) as reader:
            while not reader.is_at_the_end:
                await self._step(reader, 0)

    async def _follow_the_notices(self) -> None:
        while True:
            async with self._retry(), aclosing(NoticeReader(self._keyring)) as reader:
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
