"""`receive`: runs the inbox beside a follower, until no more mail can come."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Sequence

from keytide.reporting.errors import RevokedError
from keytide.runtime.retry import Retry
from keytide.schemas.message import Opened
from keytide.schemas.periods import format_runs, publish_hint, runs
from keytide.subscriber.follower import Assignment, keep_up
from keytide.subscriber.home import Home
from keytide.subscriber.inbox import Inbox
from keytide.subscriber.keyring import Keyring
from keytide.subscriber.rules import more_mail_can_come
from keytide.subscriber.status import describe_revocation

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


class _Ending:
    """Tells when a revoked home has had all its mail."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._missed: list[int] = []
        self._changed_at = time.monotonic()

    def has_come(self, inbox: Inbox, revoked_from: int) -> bool:
        missed = _missed(self._home, inbox)
        if missed != self._missed:
            if missed and not self._missed:
                log.warning("this key is revoked, but mail waits for earlier updates; waiting for those")
            self._missed, self._changed_at = missed, time.monotonic()
        schedule, quiet = self._home.current.parameters.schedule, time.monotonic() - self._changed_at
        return not more_mail_can_come(schedule, revoked_from, missed, self._home.newest_signed(), quiet)


async def receive(keyring: Keyring, signers: Sequence[str], *, once: bool) -> AsyncGenerator[Opened, None]:
    """Fetches the updates too, so it needs no daemon. Raises `RevokedError` once no more mail can come."""
    home, retry, ending = keyring.home, Retry(log, enabled=not once), _Ending(keyring.home)
    with home.exclusive("receive"):
        inbox = Inbox(keyring, signers)
        updates = asyncio.create_task(keep_up(keyring, once=once))
        is_last_round = once
        try:
            if once:
                await updates
            while not (is_last_round and inbox.is_at_the_end):
                async with retry():
                    if Assignment.of(home) != inbox.mailbox.assignment:
                        old, inbox, is_last_round = inbox, Inbox(keyring, signers), once
                        await old.close()
                    async for opened in inbox.step(0 if is_last_round else _WAIT):
                        yield opened
                    revoked_from = home.holdings().revoked_from
                    may_end = revoked_from is not None and inbox.is_at_the_end and not is_last_round
                    if may_end and ending.has_come(inbox, revoked_from or 0):
                        # The follower may not be through with the earlier periods. Fetch them, and read once more.
                        await keep_up(keyring, once=True)
                        is_last_round, inbox.is_at_the_end = True, False
                if updates.done():
                    updates.result()
            if missed := _missed(home, inbox):
                log.warning("%s", _describe_missed(missed))
            if home.holdings().revoked_from is not None:
                raise RevokedError(f"this key is {describe_revocation(home)}")
        finally:
            updates.cancel()
            await asyncio.gather(updates, return_exceptions=True)
            await inbox.close()
