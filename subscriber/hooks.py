"""Runs the operator's commands on a new key, a revocation or a fault: with no shell, and with no secret."""

import asyncio
import os
import shlex
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from keytide.reporting.errors import InputError, KeytideError
from keytide.reporting.text import printable, quoted
from keytide.subscriber import notes
from keytide.subscriber.home import Home
from keytide.subscriber.status import describe_gaps, describe_rotation_fault

TIMEOUT = 60
# The rest of the environment may hold passwords for the bus.
_INHERITED = ("PATH", "HOME", "USER", "LOGNAME", "LANG", "LC_ALL", "TZ", "TMPDIR")


def parse_command(text: str) -> list[str]:
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"cannot split the command {quoted(text)}: {error}") from None
    if not words or not shutil.which(words[0]):
        raise InputError(f"cannot find a program to run in {quoted(text)}")
    return words


@dataclass(frozen=True)
class Hooks:
    on_key: Sequence[str] = ()
    on_revoked: Sequence[str] = ()
    on_fault: Sequence[str] = ()

    async def run_due(self, home: Home) -> None:
        """Runs each for the newest news only. It is noted once it has succeeded, so a fault runs it again."""
        try:
            await self._run_for_the_key(home)
        finally:
            await self._run_for_faults(home)

    async def _run_for_faults(self, home: Home) -> None:
        if not self.on_fault:
            return
        gaps = home.gaps()
        reasons = {
            "cut-off": describe_rotation_fault(home),
            "missed-updates": describe_gaps(gaps) if gaps else None,
            "missed-mail": home.note(notes.MISSED_MAIL),
        }
        for event, reason in reasons.items():
            if reason is None:
                home.drop_note(f"hook {event}")
            elif reason != home.note(f"hook {event}"):
                facts = {"EVENT": event, "REASON": printable(str(reason))}
                await _run_hook("--on-fault", self.on_fault, home, facts)
                home.set_note(f"hook {event}", reason)

    async def _run_for_the_key(self, home: Home) -> None:
        revoked_from = home.holdings().revoked_from
        period: int | None
        if revoked_from is not None:
            event, command, period, mark = "revoked", self.on_revoked, revoked_from, home.holdings().holder[-1].slot
        else:
            event, command, period = "key", self.on_key, home.newest()
            mark = period or 0
        if command and period is not None and home.note(f"hook {event}") != mark:
            await _run_hook(f"--on-{event}", command, home, {"EVENT": event, "PERIOD": str(period)})
            home.set_note(f"hook {event}", mark)


async def _run_hook(option: str, command: Sequence[str], home: Home, facts: dict[str, str]) -> None:
    facts = facts | {"NAME": home.current.name, "HOME": str(home.path)}
    if fault := await _run(command, {f"KEYTIDE_{name}": value for name, value in facts.items()}):
        raise KeytideError(f"the {option} command {command[0]} {fault}")


async def _run(command: Sequence[str], facts: dict[str, str]) -> str | None:
    """What went wrong, if anything did."""
    environment = {name: os.environ[name] for name in _INHERITED if name in os.environ} | facts
    try:
        process = await asyncio.create_subprocess_exec(*command, env=environment, stdin=asyncio.subprocess.DEVNULL)
    except OSError as error:
        return f"cannot be run: {error.strerror}"
    try:
        status = await asyncio.wait_for(process.wait(), TIMEOUT)
        return f"ended with status {status}" if status else None
    except TimeoutError:
        return f"was stopped after {TIMEOUT} s"
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
