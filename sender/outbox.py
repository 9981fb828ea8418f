"""Sends messages on the one shared topic. A record has no key and no headers, and its partition is its mailbox."""

import asyncio
import logging
import time
from collections import defaultdict
from typing import Self

from keytide.bus.opening import open_feed, open_mail
from keytide.bus.rotation_feed import Signs
from keytide.reporting.errors import ClockError, InputError
from keytide.schemas import limits
from keytide.schemas.message import message_id
from keytide.schemas.names import one_recipient
from keytide.schemas.periods import Moment, format_time
from keytide.schemas.signing import SigningKey
from keytide.schemas.topics import Topics
from keytide.sender.encryptor import Encryptor
from keytide.sender.following import Following, check_is_recent
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.sender")

_FAR_BEHIND = 86400
_FOLLOW_EVERY = 2


class Outbox:
    def __init__(self, sender: Encryptor, bus: StrPath) -> None:
        self._sender, self._schedule = sender, sender.parameters.schedule
        self._topic = Topics(sender.parameters).messages
        self._bus, self._feed = open_mail(bus, sender.parameters), open_feed(bus, sender.parameters)
        self._following = Following(self._feed)
        self._followed: tuple[int, float] = (-1, 0)
        """In which period, and when, the links were last looked at."""
        self._asking: dict[asyncio.AbstractEventLoop, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._signs = Signs()
        self._has_warned = False

    async def _follow_links(self) -> None:
        """So that a sender with an old file never sends to a generation that is retired or stolen."""
        period, (last_period, last_time) = self._schedule.period_at(self._sender.clock()), self._followed
        if period == last_period and time.monotonic() - last_time < _FOLLOW_EVERY:
            return
        look = await self._following.look(self._sender.lineage)
        self._sender.learn(look.lineage)
        self._sender.lineage.check_no_alarm()
        check_is_recent(look, self._sender.clock())
        self._signs, self._followed = look.signs, (period, time.monotonic())

    def _true_time(self, now: float) -> float:
        """The clock, or the start of a later period that has begun: a revoked key may open any before that one."""
        schedule, begun, written = self._schedule, self._signs.begun, self._signs.written
        if begun is None:
            return now
        if written is not None and now > max(written, schedule.start(begun + 1)) + limits.DATED_AHEAD:
            raise ClockError(
                f"this machine's clock says {format_time(now)}, over a year after the newest update; set the clock"
            )
        if now + _FAR_BEHIND < schedule.start(begun):
            schedule.check_clock(now, begun)
        if schedule.is_behind(now, begun) and not self._has_warned:
            self._has_warned = True
            log.warning("%s; going by that period", schedule.describe_behind(now, begun))
        return max(now, schedule.start(begun))

    async def send(
        self,
        plaintext: bytes,
        *,
        to: str | None = None,
        group: str | None = None,
        at: Moment | None = None,
        period: int | None = None,
        signer: SigningKey | None = None,
    ) -> str:
        """Returns the message's id once the bus has it.

        Receivers take the period from the record's time, so any other than the current one is shown.
        """
        self._schedule.check_clock(self._sender.clock(), self._sender.parameters.first_period)
        async with self._asking[asyncio.get_running_loop()]:
            await self._follow_links()
        now, schedule = self._sender.clock(), self._schedule
        chosen = self._sender.choose_period(at, period, self._true_time(now))
        if schedule.start(chosen) > now + limits.DATED_AHEAD:
            raise InputError("mail can be dated at most 366 days ahead; for longer, encrypt a file")
        shown = chosen != schedule.period_at(now)
        recipient = one_recipient(to, group)
        message = self._sender.make_message(plaintext, recipient, chosen, shown, signer, pad=True)
        await self._bus.append(self._topic, [(self._sender.generation_for(chosen).mailbox(recipient), message)], now)
        return message_id(message)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._bus.close()
        await self._feed.close()
