"""Decides what becomes of a message that has opened: it is delivered, set aside, or dropped."""

import asyncio
import logging
from functools import partial

from keytide.reporting.errors import InputError, SignerError
from keytide.schemas.mail.message import Opened
from keytide.subscriber.mail.mail_state import MailState
from keytide.subscriber.opening.authorship import Required, with_author
from keytide.subscriber.opening.keyring import Keyring

log = logging.getLogger("keytide.inbox")


def _unproven(identifier: str) -> str:
    """A message that was delivered as unproven can come once more, when it is proven."""
    return f"{identifier} unproven"


class Sorting:
    def __init__(self, keyring: Keyring, state: MailState, required: Required) -> None:
        self._keyring, self._home, self._required = keyring, keyring.home, required
        self._state, self._left_out = state, state.left_out
        self._stamp: int | None = None

    def take_up_what_may_be_wanted_now(self) -> None:
        stamp = self._required.stamp(self._home.lineage)
        if stamp != self._stamp:
            self._left_out.take_up_what_had_other_terms(stamp)
            self._stamp = stamp
        self._left_out.take_up_what_is_due()

    def was_delivered(self, identifier: str) -> bool:
        return self._state.was_delivered(identifier) or self._state.was_delivered(_unproven(identifier))

    def mark_delivered(self, opened: Opened) -> None:
        self._state.mark_delivered(_unproven(opened.id) if opened.unproven else opened.id)

    def _period_to_await(self, opened: Opened) -> int | None:
        """That of its proof, if it has not begun here. One of an unknown generation cannot be told from a false one."""
        proof = opened.unchecked.proof if opened.unchecked else None
        if proof is None or not self._home.lineage.with_fingerprint(proof.fingerprint):
            return None
        return proof.period if proof.period > self._home.newest_signed() else None

    def _complaint(self, opened: Opened) -> SignerError | None:
        try:
            self._required.check(opened)
        except SignerError as error:
            return error
        return None

    async def to_deliver(self, opened: Opened, mark: int) -> Opened | None:
        """With its author, if it has one."""
        if self._state.was_delivered(opened.id) or self._left_out.was_dropped(opened.id):
            return None
        earlier_mark, due = self._left_out.mark_of(opened.id), self._period_to_await(opened)
        mark = mark if earlier_mark is None else earlier_mark
        may_be_dropped = not self._required.authors and not opened.unchecked and earlier_mark is None
        if opened.unchecked:
            max_age, kems = self._required.max_age, self._keyring.kems
            try:
                opened = await asyncio.to_thread(with_author, self._home, kems, opened, max_age, mark)
            except InputError as error:
                log.warning("dropped message %s: %s", opened.id, error)
                return None
        set_aside = partial(self._left_out.set_aside, opened.id, opened.period, mark=mark, stamp=self._stamp or 0)
        complaint = self._complaint(opened)
        if complaint and may_be_dropped:
            self._left_out.drop(opened.id)
            log.warning("dropped message %s: %s", opened.id, complaint)
            return None
        if complaint or opened.unproven:
            set_aside(due=due if opened.unproven else None)
        if complaint:
            log.warning("set message %s aside, for a `receive` with other options: %s", opened.id, complaint)
            return None
        if opened.unproven:
            if self.was_delivered(opened.id):
                return None
            log.warning("the author of message %s is not proven: %s", opened.id, opened.unproven)
        return opened
