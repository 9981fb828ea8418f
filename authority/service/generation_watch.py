"""Keeps a worker up with rotations that were made elsewhere."""

import asyncio
import logging
from collections.abc import Callable

from keytide.authority.authority import Authority
from keytide.authority.rotation.handing import restore_handovers
from keytide.reporting.errors import InputError, explain
from keytide.runtime.retry import Retry
from keytide.schemas.rotation.lineage import Lineage
from keytide.storage.locks import alone_in

log = logging.getLogger("keytide.worker")

_LOOK_EVERY = 0.5
_RESTORE_EVERY = 15


class GenerationWatch:
    def __init__(self, authority: Authority, is_leader: Callable[[], bool]) -> None:
        self._authority, self._is_leader = authority, is_leader
        self._looking, self._restoring = Retry(log, longest=1), Retry(log)
        self._saved: Lineage | None = None
        self._is_stopping = False

    @property
    def fault(self) -> str | None:
        """A missing key is reported at once, and not at the cut-over."""
        return self._looking.public_fault

    def _look(self) -> None:
        known = self._authority.ledger.generations()
        erased = {each.number for each in known.lineage.generations if each.erased}
        for parameters in known.parameters:
            if parameters.generation not in erased:
                self._authority.masters.of(parameters)
        if known.lineage != self._saved and known.lineage.links:
            self._save(known.lineage)

    def _save(self, lineage: Lineage) -> None:
        def later() -> None:
            raise BlockingIOError  # A command is at work on the directory.

        self._authority.bus_copy.sync()
        try:
            with alone_in(self._authority.directory, later):
                self._authority.settle_directory()
        except BlockingIOError:
            return
        except (InputError, OSError) as error:
            log.warning("%s; copy params.pub and master.key here from where the rotation was made", explain(error))
        self._saved = lineage

    async def watch_forever(self) -> None:
        while True:
            async with self._looking():
                await asyncio.to_thread(self._look)
                await asyncio.sleep(_LOOK_EVERY)

    async def restore_forever(self) -> None:
        """On a bus that was made anew."""
        authority = self._authority
        try:
            while True:
                async with self._restoring():
                    if self._is_leader():
                        place = (authority.bus_copy, authority.actor, authority.bus_address)
                        await asyncio.to_thread(restore_handovers, *place, lambda: self._is_stopping)
                await asyncio.sleep(_RESTORE_EVERY)
        finally:
            self._is_stopping = True
