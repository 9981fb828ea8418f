"""`watch --home`: the names that are revoked, as it happens."""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing

from keytide.reporting.errors import NoKeyError, RevokedError, UnavailableError
from keytide.reporting.text import counted
from keytide.runtime.retry import Retry
from keytide.schemas.periods import format_runs, publish_hint, runs
from keytide.schemas.proofs.notice import Notice
from keytide.subscriber.gate.notice_reader import NoticeReader, period_that_opens
from keytide.subscriber.gate.own_key import check_is_a_gate, describe_own_key_fault
from keytide.subscriber.gate.rules import RevokedName
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.status import describe_revocation
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.follower import keep_up

log = logging.getLogger("keytide.watch")

_WAIT = 5


def _describe_unopened(notices: list[Notice]) -> str:
    periods = runs(sorted(set(map(period_that_opens, notices))))
    return (
        f"{counted(len(notices), 'notice')} cannot be opened, for want of the key of these periods: "
        f"{format_runs(periods)}. What has aged out comes back with {publish_hint(periods)} on the authority"
    )


def _first_wanted(home: Home) -> int:
    """Notices from before the key was issued are shown as far as the home has their periods."""
    holdings = home.holdings()
    issued = min(key.issued_period for key in holdings.keys)
    return max(holdings.oldest_kept, min([issued, *home.periods()[:1]])) + 1


class _Watcher:
    def __init__(self, keyring: Keyring, *, history: bool) -> None:
        self._home, self.reader = keyring.home, NoticeReader(keyring)
        self._is_telling = history
        self._seen: set[RevokedName] = set()
        self._warned_of = self._warned_of_lost = 0

    async def step(self, wait: float, first_wanted: int) -> list[RevokedName]:
        reader = self.reader
        if reader.expects_an_update:
            await reader.hurry_the_updates()
        await reader.read(wait, first_wanted)
        told = await asyncio.to_thread(reader.open_what_can_be, first_wanted)
        news = [each for each in dict.fromkeys(each.revoked for each in told) if each not in self._seen]
        self._seen.update(news)
        reader.forget_the_opened()
        was_telling, self._is_telling = self._is_telling, self._is_telling or reader.is_at_the_end
        return news if was_telling else []

    def check_can_go_on(self, *, follow: bool) -> None:
        if self._home.holdings().revoked_from is not None:
            raise RevokedError(f"this key is {describe_revocation(self._home)}, and reads no later notice")
        check_is_a_gate(self._home)
        if fault := describe_own_key_fault(self._home):
            raise NoKeyError(fault)
        unopened, lost = self.reader.unopened, self.reader.lost
        if len(lost) > self._warned_of_lost:
            log.warning("passed over %s of a generation that has ended", counted(len(lost), "notice"))
        self._warned_of_lost = len(lost)
        if unopened and not follow:
            raise UnavailableError(_describe_unopened(unopened))
        if len(unopened) > self._warned_of:
            log.warning("%s", _describe_unopened(unopened))
        self._warned_of = len(unopened)


async def watch(keyring: Keyring, *, history: bool, follow: bool) -> AsyncGenerator[RevokedName, None]:
    check_is_a_gate(keyring.home)
    retry, first_wanted = Retry(log, enabled=follow), None
    watcher, updates = _Watcher(keyring, history=history), None
    try:
        async with aclosing(watcher.reader) as reader:
            while True:
                news = []
                async with retry():
                    if first_wanted is None:
                        await keep_up(keyring, once=True)
                        first_wanted = _first_wanted(keyring.home)
                        updates = asyncio.create_task(keep_up(keyring)) if follow else None
                    news = await watcher.step(_WAIT * follow, first_wanted)
                for revoked in news:
                    yield revoked
                if reader.is_at_the_end and not reader.expects_an_update:
                    watcher.check_can_go_on(follow=follow)
                    if not follow:
                        return
                if updates and updates.done():
                    updates.result()
    finally:
        if updates:
            updates.cancel()
            await asyncio.gather(updates, return_exceptions=True)
