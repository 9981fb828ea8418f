"""Runs the operator's commands on a new key, a revocation, a fault or a message: with no shell, and no password."""

import shlex
import shutil
from collections.abc import Sequence

from keytide.reporting.errors import InputError, KeytideError
from keytide.reporting.text import printable, quoted
from keytide.runtime.children import fault_of
from keytide.runtime.frozen import frozen
from keytide.schemas.mail.message import Opened
from keytide.storage.files import expanded
from keytide.subscriber.home.environment import TIMEOUT, environment
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.notes import Note, hook
from keytide.subscriber.home.status import describe_gaps, describe_rotation_fault
from keytide.subscriber.mail.rules import PATIENCE

_DELIVERY_TIMEOUT = 600


def parse_command(text: str) -> list[str]:
    try:
        words = shlex.split(text)
        words[:1] = map(expanded, words[:1])
    except ValueError as error:
        raise InputError(f"cannot split the command {quoted(text)}: {error}") from None
    if not words or not shutil.which(words[0]):
        raise InputError(f"cannot find a program to run in {quoted(text)}")
    return words


def _lasting_gaps(home: Home) -> list[range]:
    """An authority publishes what it has missed just after the current period, so the newest gaps are given time."""
    newest, length = home.newest_signed(), home.lineage.base.period_length
    return [gap for gap in home.gaps() if (newest - gap.stop) * length >= PATIENCE]


@frozen
class Hooks:
    on_key: Sequence[str] = ()
    on_revoked: Sequence[str] = ()
    on_fault: Sequence[str] = ()

    async def run_due(self, home: Home, *, is_caught_up: bool = True) -> None:
        """Runs each for the newest news only. It is noted once it has succeeded, so a fault runs it again."""
        try:
            await self._run_for_the_key(home)
        finally:
            await self._run_for_faults(home, is_caught_up=is_caught_up)

    async def _run_for_faults(self, home: Home, *, is_caught_up: bool) -> None:
        if not self.on_fault:
            return
        reasons = {"cut-off": describe_rotation_fault(home), "missed-mail": home.notes.get(Note.MISSED_MAIL)}
        if is_caught_up:
            gaps = _lasting_gaps(home)
            reasons["missed-updates"] = describe_gaps(gaps) if gaps else None
        for event, reason in reasons.items():
            if reason is None:
                home.notes.drop(hook(event))
            elif reason != home.notes.get(hook(event)):
                facts = {"EVENT": event, "REASON": printable(str(reason))}
                await _run_hook("--on-fault", self.on_fault, home, facts)
                home.notes.set(hook(event), reason)

    async def _run_for_the_key(self, home: Home) -> None:
        revoked_from = home.holdings().revoked_from
        period: int | None
        if revoked_from is not None:
            event, command, period, mark = "revoked", self.on_revoked, revoked_from, home.holdings().holder[-1].slot
        else:
            event, command, period = "key", self.on_key, home.newest()
            mark = period or 0
        if command and period is not None and home.notes.get(hook(event)) != mark:
            await _run_hook(f"--on-{event}", command, home, {"EVENT": event, "PERIOD": str(period)})
            home.notes.set(hook(event), mark)


async def _run_hook(option: str, command: Sequence[str], home: Home, facts: dict[str, str]) -> None:
    if fault := await fault_of(command, environment(home, facts), TIMEOUT):
        raise KeytideError(f"the {option} command {command[0]} {fault}")


async def hand_to(command: Sequence[str], home: Home, message: Opened) -> None:
    """For `receive --exec`. It raises unless the command has ended well."""
    facts = {"EVENT": "message", "ID": message.id, "PERIOD": str(message.period), "SIGNER": message.signer or ""}
    facts["GROUP"] = message.recipient.name if message.recipient.is_group else ""
    facts["FROM"] = (message.author and message.author.name) or ""
    facts["FROM_GROUPS"] = "\n".join(message.author.groups if message.author else ())
    if fault := await fault_of(command, environment(home, facts), _DELIVERY_TIMEOUT, message.plaintext):
        raise KeytideError(f"the --exec command {command[0]} {fault}, so message {message.id} is not delivered")
