"""`receive`: runs the inbox beside a follower, until no more mail can come."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing

from keytide.reporting.errors import RevokedError, UnavailableError
from keytide.runtime.retry import Retry
from keytide.schemas.mail.message import Opened
from keytide.schemas.periods import format_runs, publish_hint, runs
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.layout import only_one
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.status import describe_revocation, describe_rotation_fault, stranded_from
from keytide.subscriber.mail.forgetting import Forgetting, forget_erased
from keytide.subscriber.mail.inbox import Inbox
from keytide.subscriber.mail.rules import more_mail_can_come
from keytide.subscriber.opening.authorship import Required
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.follower import Assignment, keep_up
from keytide.subscriber.updates.mending import check_updates

log = logging.getLogger("keytide.inbox")

_WAIT = 0.5


def _end_of_the_key(home: Home) -> int | None:
    """The period from which nothing will ever open here."""
    revoked_from = home.holdings().revoked_from
    return stranded_from(home) if revoked_from is None else revoked_from


def _missed(home: Home, inbox: Inbox) -> list[int]:
    """The periods that are past, and that mail still waits for."""
    holdings = home.holdings()
    stop = _end_of_the_key(home) or home.newest_signed()
    if holdings.awaited_generation:
        stop = min(stop, holdings.awaited_generation.first_period)  # Later mail waits for a key, not for an update.
    return [period for period in inbox.state.awaited() if period < stop and not home.is_settled(period)]


def _describe_missed(missed: list[int]) -> str:
    return (
        f"mail that may be this holder's waits for updates that have not come ({format_runs(runs(missed))}); "
        f"it is kept, and opens after {publish_hint(runs(missed))} on the authority"
    )


class _Receiver:
    def __init__(self, keyring: Keyring, required: Required) -> None:
        self._keyring, self._home, self._required = keyring, keyring.home, required
        self._inbox = Inbox(keyring, required)
        self._missed: list[int] = []
        self._missed_changed_at = time.monotonic()
        self._fault: str | None = None

    def _has_new_key_or_bus(self) -> bool:
        """Then there is mail that this inbox does not read, however far it has come."""
        return Assignment.of(self._home) != self._inbox.state.assignment

    async def _step(self, wait: float) -> AsyncGenerator[Opened, None]:
        if self._has_new_key_or_bus():
            old, self._inbox = self._inbox, Inbox(self._keyring, self._required)
            await old.aclose()
        async for opened in self._inbox.step(wait):
            yield opened

    async def read_to_the_end(self, retry: Retry) -> AsyncGenerator[Opened, None]:
        """Fetches every update that there is, and then delivers all that opens of the mail that has come by now."""
        has_all_updates = has_caught_up = False
        await self._inbox.stop_waiting()
        while not has_caught_up:
            async with retry():
                if not has_all_updates:
                    await keep_up(self._keyring, once=True)
                    has_all_updates = True
                async for opened in self._step(0):
                    yield opened
                has_caught_up = self._inbox.has_caught_up and not self._has_new_key_or_bus()

    async def read_while_mail_can_come(self, retry: Retry) -> AsyncGenerator[Opened, None]:
        await asyncio.to_thread(check_updates, self._keyring)  # Before any mail is tried with them.
        updates, is_over, forgetting = asyncio.create_task(keep_up(self._keyring)), False, Forgetting(self._keyring)
        try:
            while not is_over:
                async with retry():
                    async for opened in self._step(_WAIT):
                        yield opened
                    if self._inbox.is_at_the_end:
                        self._tell_of_any_fault()
                        await forgetting.try_if_due()
                    is_over = self._inbox.is_at_the_end and not self._more_can_come() and not self._has_new_key_or_bus()
                if updates.done():
                    updates.result()  # It ends only with a fault that trying again cannot mend.
        finally:
            updates.cancel()
            await asyncio.gather(updates, return_exceptions=True)

    def _tell_of_any_fault(self) -> None:
        fault = describe_rotation_fault(self._home)
        if fault and fault != self._fault:
            log.warning("mail may not arrive: %s", fault)
        self._fault = fault

    def _more_can_come(self) -> bool:
        end = _end_of_the_key(self._home)
        if end is None:
            return True
        missed = _missed(self._home, self._inbox)
        if missed and not self._missed:
            state = "has ended" if self._home.holdings().revoked_from is None else "is revoked"
            log.warning("this key %s, but mail waits for earlier updates; waiting for those", state)
        if missed != self._missed:
            self._missed, self._missed_changed_at = missed, time.monotonic()
        schedule, quiet = self._keyring.parameters.schedule, time.monotonic() - self._missed_changed_at
        return more_mail_can_come(schedule, end, missed, self._home.reached(), quiet)

    def report(self) -> None:
        if missed := _missed(self._home, self._inbox):
            log.warning("%s", _describe_missed(missed))
        if self._home.holdings().revoked_from is None and (fault := describe_rotation_fault(self._home)):
            raise UnavailableError(fault)
        if self._home.holdings().revoked_from is not None:
            raise RevokedError(f"this key is {describe_revocation(self._home)}")

    async def aclose(self) -> None:
        await self._inbox.aclose()


async def receive(
    keyring: Keyring, required: Required, *, once: bool, again: bool = False
) -> AsyncGenerator[Opened, None]:
    """Fetches the updates too, so it needs no daemon.

    Once no more mail can come it raises `RevokedError`, or `UnavailableError` for a key that a rotation left behind.
    """
    retry = Retry(log, enabled=not once)
    with only_one("receive", keyring.home.database):
        if again:
            keyring.home.notes.start_over(Note.MAIL_ROUND)
        async with aclosing(_Receiver(keyring, required)) as receiver:
            if not once:
                async with aclosing(receiver.read_while_mail_can_come(retry)) as messages:
                    async for opened in messages:
                        yield opened
            # Also after a revocation: the follower may not be through with the periods before it.
            async for opened in receiver.read_to_the_end(retry):
                yield opened
            await forget_erased(keyring)
            receiver.report()
