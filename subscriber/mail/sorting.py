"""Decides what becomes of a message that has opened: it is delivered, set aside, or dropped."""

import asyncio
import logging

from keytide.reporting.errors import InputError, SignerError
from keytide.schemas.mail.message import Opened
from keytide.subscriber.home.authorship import Required, with_author
from keytide.subscriber.home.keyring import Keyring
from keytide.subscriber.mail.mail_state import MailState

log = logging.getLogger("keytide.inbox")


def _unproven(identifier: str) -> str:
    """A message that was delivered as unproven can come once more, when it is proven."""
    return f"{identifier} unproven"


class Sorting:
    def __init__(self, keyring: Keyring, state: MailState, required: Required) -> None:
        self._keyring, self._state, self._required = keyring, state, required
        self._stamp: int | None = None
        self._too_early: set[int] = set()

    def take_up_what_may_be_wanted_now(self) -> None:
        stamp = self._required.stamp(self._keyring.home.lineage)
        if stamp != self._stamp:
            self._state.take_up_what_was_set_aside(stamp)
            self._stamp = stamp

    def _set_aside(self, opened: Opened) -> None:
        """A period in which a proof has come too early for this home is read again by the next `receive`."""
        self._state.set_aside(opened.period, 0 if opened.period in self._too_early else self._stamp or 0)

    def was_delivered(self, identifier: str) -> bool:
        return self._state.was_delivered(identifier) or self._state.was_delivered(_unproven(identifier))

    def mark_delivered(self, opened: Opened) -> None:
        self._state.mark_delivered(_unproven(opened.id) if opened.unproven else opened.id)

    def _is_as_required(self, opened: Opened) -> bool:
        try:
            self._required.check(opened)
        except SignerError as error:
            if self._required.authors or opened.author or opened.unproven:
                self._set_aside(opened)
                log.warning("set message %s aside, for a `receive` with other options: %s", opened.id, error)
            else:
                log.warning("dropped message %s: %s", opened.id, error)
            return False
        return True

    async def to_deliver(self, opened: Opened, mark: int) -> Opened | None:
        """With its author, if it has one."""
        if self._state.was_delivered(opened.id):
            return None
        if opened.unchecked:
            home, kems = self._keyring.home, self._keyring.kems
            if opened.unchecked.proof.period > home.newest_signed():
                self._too_early.add(opened.period)
            try:
                opened = await asyncio.to_thread(with_author, home, kems, opened, self._required.max_age, mark)
            except InputError as error:
                log.warning("dropped message %s: %s", opened.id, error)
                return None
        if not self._is_as_required(opened):
            return None
        if opened.unproven:
            self._set_aside(opened)
            if self.was_delivered(opened.id):
                return None
            log.warning("the author of message %s is not proven: %s", opened.id, opened.unproven)
        return opened
