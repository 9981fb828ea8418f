"""Runs the reload commands that are owed. Each goes by itself, so that one which hangs or fails holds up no other."""

import asyncio
import hashlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from keytide.reporting.errors import KeytideError, explain
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.turns import in_turn
from keytide.subscriber.secrets.applying import Applier
from keytide.subscriber.secrets.config import SecretsConfig
from keytide.subscriber.secrets.fetching import TURN

log = logging.getLogger("keytide.subscriber")

Command = tuple[str, ...]
_FIRST_PAUSE, _LONGEST_PAUSE = 1, 60


@dataclass(frozen=True)
class _Failure:
    changes: frozenset[bytes]
    pause: float
    at: float


class Reloader:
    def __init__(self, home: Home, applier: Applier, config: Callable[[], SecretsConfig]) -> None:
        self._home, self._applier, self._config = home, applier, config
        self._running: set[Command] = set()
        self._failures: dict[Command, _Failure] = {}

    async def _run(self, command: Command) -> str | None:
        """Returns what went wrong, if anything did."""
        job = "reloading-" + hashlib.sha256(ascii(command).encode()).hexdigest()[:8]
        try:
            async with in_turn(job, self._home.path):
                async with in_turn(TURN, self._home.path):  # A reload is noted just before its file changes.
                    files = self._applier.due_reloads(self._config()).get(command)
                fault = await self._applier.reload(command, files) if files else None
                async with in_turn(TURN, self._home.path):
                    self._applier.note(files or {}, fault)
        except (KeytideError, OSError) as error:
            return explain(error)
        return fault

    async def run_all(self) -> None:
        await asyncio.gather(*map(self._run, self._applier.due_reloads(self._config())))

    async def _run_and_note(self, command: Command, changes: frozenset[bytes], when_done: Callable[[], None]) -> None:
        fault, last = await self._run(command), self._failures.pop(command, None)
        if fault:
            log.warning("%s; retrying", fault)
            pause = min(_LONGEST_PAUSE, 2 * last.pause) if last and last.changes == changes else _FIRST_PAUSE
            self._failures[command] = _Failure(changes, pause, time.monotonic())
        self._running.remove(command)
        when_done()

    def start_those_due(self, tasks: asyncio.TaskGroup, when_done: Callable[[], None]) -> None:
        """After a failure a command waits longer each time, unless a file has changed again."""
        for command, files in self._applier.due_reloads(self._config()).items():
            changes, last = frozenset(owed.change for owed in files.values()), self._failures.get(command)
            must_wait = last and last.changes == changes and time.monotonic() < last.at + last.pause
            if command not in self._running and not must_wait:
                self._running.add(command)
                tasks.create_task(self._run_and_note(command, changes, when_done))
