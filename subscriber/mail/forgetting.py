"""Destroys the keys of erased generations, for a home that has been told to. Never while its mail waits for one."""

import logging
import time
from contextlib import aclosing

from keytide.bus.base import DeniedError, NoMailError
from keytide.reporting.errors import UnavailableError
from keytide.schemas.slots import generation_of
from keytide.subscriber.mail.inbox import Inbox
from keytide.subscriber.mail.mail_state import has_received
from keytide.subscriber.opening.authorship import Required
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.follower import keep_up

log = logging.getLogger("keytide.subscriber")

_TRY_EVERY = 60


def destroy(keyring: Keyring, slots: list[int]) -> None:
    keyring.home.forget(slots)
    keyring.forget_derived_keys()
    for number in sorted(set(map(generation_of, slots))):
        log.info("dropped the keys of generation %d, which is erased", number)


async def _why_not_yet(keyring: Keyring, slots: list[int]) -> str | None:
    try:
        await keep_up(keyring, once=True)
        async with aclosing(Inbox(keyring, Required())) as inbox:
            if await inbox.has_unread_mail_for(slots):
                return "unread mail needs them; they go once `keytide receive` has delivered it"
    except UnavailableError as error:
        has_no_mail = isinstance(error, DeniedError | NoMailError) and not has_received(keyring.home)
        if not has_no_mail:
            return f"unread mail may need them, and that cannot be told now: {error}"
    return None


async def forget_erased(keyring: Keyring) -> None:
    if slots := keyring.home.to_forget():
        if reason := await _why_not_yet(keyring, slots):
            log.warning("the keys of an erased generation are still here, since %s", reason)
        else:
            destroy(keyring, slots)


class Forgetting:
    """For a process that runs on, and so tries again."""

    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._next_try = 0.0

    async def try_if_due(self) -> None:
        if time.monotonic() >= self._next_try and self._keyring.home.to_forget():
            await forget_erased(self._keyring)
            self._next_try = time.monotonic() + _TRY_EVERY
