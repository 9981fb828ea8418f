"""`receive`: runs the inbox beside a follower, until no more mail can come."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from keytide.reporting.errors import RevokedError, UnavailableError
from keytide.runtime.retry import Retry
from keytide.schemas.message import Opened
from keytide.schemas.periods import format_runs, publish_hint, runs
from keytide.subscriber.follower import Assignment, keep_up
from keytide.subscriber.home import Home
from keytide.subscriber.inbox import Inbox
from keytide.subscriber.keyring import Keyring
from keytide.subscriber.rules import more_mail_can_come
from keytide.subscriber.status import describe_revocation, describe_rotation_fault

log = logging.getLogger("keytide.inbox")

_WAIT = 0.5


def _missed(home: Home, inbox: Inbox) -> list[int]:
    """The periods that are past, and that mail still waits for."""
    stop = home.holdings().revoked_from or home.newest_signed()
    return [period for period in inbox.mailbox.awaited() if period < stop and not home.is_settled(period)]


def _describe_missed(missed: list[int]) -> str:
    return (
        f"mail that may be this holder's waits for updates that have not come ({format_runs(runs(missed))}); "
        f"it is kept, and opens after {publish_hint(runs(missed))} on the authority"
    )


class _Receiver:
    def __init__(self, keyring: Keyring, signers: Sequence[str]) -> None:
        self._keyring, self._home, self._signers = keyring, keyring.home, signers
        self._inbox = Inbox(keyring, signers)
        self._missed: list[int] = []
        self._missed_changed_at = time.monotonic()

    def _has_new_key_or_bus(self) -> bool:
        """Then there is mail that this inbox does not read, however far it has come."""
        return Assignment.of(self._home) != self._inbox.mailbox.assignment

    async def _step(self, wait: float) -> AsyncGenerator[Opened, None]:
        if self._has_new_key_or_bus():
            old, self._inbox = self._inbox, Inbox(self._keyring, self._signers)
            await old.close()
        async for opened in self._inbox.step(wait):
            yield opened

    async def read_to_the_end(self, retry: Retry) -> AsyncGenerator[Opened, None]:
        """Fetches every update that there is, and then delivers all that opens."""
        has_all_updates = is_at_the_end = False
        await self._inbox.stop_waiting()
        while not is_at_the_end:
            async with retry():
                if not has_all_updates:
                    await keep_up(self._keyring, once=True)
                    has_all_updates = True
                async for opened in self._step(0):
                    yield opened
                is_at_the_end = self._inbox.is_at_the_end and not self._has_new_key_or_bus()

    async def read_while_mail_can_come(self, retry: Retry) -> AsyncGenerator[Opened, None]:
        updates, is_over = asyncio.create_task(keep_up(self._keyring)), False
        try:
            while not is_over:
                async with retry():
                    async for opened in self._step(_WAIT):
                        yield opened
                    is_over = self._inbox.is_at_the_end and not self._more_can_come() and not self._has_new_key_or_bus()
                if updates.done():
                    updates.result()  # It ends only with a fault that trying again cannot mend.
        finally:
            updates.cancel()
            await asyncio.gather(updates, return_exceptions=True)

    def _more_can_come(self) -> bool:
        revoked_from = self._home.holdings().revoked_from
        if revoked_from is None:
            return True
        missed = _missed(self._home, self._inbox)
        if missed and not self._missed:
            log.warning("this key is revoked, but mail waits for earlier updates; waiting for those")
        if missed != self._missed:
            self._missed, self._missed_changed_at = missed, time.monotonic()
        schedule, quiet = self._keyring.parameters.schedule, time.monotonic() - self._missed_changed_at
        return more_mail_can_come(schedule, revoked_from, missed, self._home.newest_signed(), quiet)

    def report(self) -> None:
        if missed := _missed(self._home, self._inbox):
            log.warning("%s", _describe_missed(missed))
        if self._home.holdings().revoked_from is None and (fault := describe_rotation_fault(self._home)):
            raise UnavailableError(fault)
        if self._home.holdings().revoked_from is not None:
            raise RevokedError(f"this key is {describe_revocation(self._home)}")

    async def aclose(self) -> None:
        await self._inbox.close()


async def receive(keyring: Keyring, signers: Sequence[str], *, once: bool) -> AsyncGenerator[Opened, None]:
    """Fetches the updates too, so it needs no daemon. Raises `RevokedError` once no more mail can come."""
    retry = Retry(log, enabled=not once)
    with keyring.home.exclusive("receive"):
        async with aclosing(_Receiver(keyring, signers)) as receiver:
            if not once:
                async with aclosing(receiver.read_while_mail_can_come(retry)) as messages:
                    async for opened in messages:
                        yield opened
            # Also after a revocation: the follower may not be through with the periods before it.
            async for opened in receiver.read_to_the_end(retry):
                yield opened
            receiver.report()
