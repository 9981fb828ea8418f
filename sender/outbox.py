"""Sends messages on the one shared topic. A record has no key and no headers, and its partition is its mailbox."""

import asyncio
import os
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Self

from keytide.bus.address import is_relay
from keytide.bus.base import DeniedError, MissingTopicError, OutOfRangeError
from keytide.bus.opening import open_feed, open_mail
from keytide.reporting.errors import ClockError, InputError
from keytide.schemas import limits
from keytide.schemas.chunk import Chunk
from keytide.schemas.lineage import genuine_in
from keytide.schemas.message import message_id
from keytide.schemas.names import one_recipient
from keytide.schemas.periods import Moment, format_time
from keytide.schemas.signing import SigningKey
from keytide.schemas.topics import Topics
from keytide.sender.encryptor import Encryptor
from keytide.storage.streams import StrPath

_TAIL = 4
_ASK_EVERY = 3600
_FAR_BEHIND = 86400
_FOLLOW_EVERY = 2


@dataclass(frozen=True)
class _BusTime:
    """What the last few updates on the bus say of the time."""

    begun: int
    """The latest of their periods."""
    written: float


class Outbox:
    def __init__(self, sender: Encryptor, bus: StrPath) -> None:
        self._sender = sender
        self._topic = Topics(sender.parameters).messages
        self._bus, self._feed = open_mail(bus, sender.parameters), open_feed(bus, sender.parameters)
        self._is_relay = is_relay(os.fspath(bus))
        self._offered: list[bytes] = []
        self._followed: tuple[int, float] = (-1, 0)
        """In which period, and when, the links were last looked at."""
        self._asking: dict[asyncio.AbstractEventLoop, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._bus_time: _BusTime | None = None
        self._asked_at = float("-inf")

    async def _read_bus_time(self) -> _BusTime | None:
        """None if there is no update to tell it by, or this sender may not read them."""
        if self._is_relay:
            return None  # The relay judges the time by its own clock.
        lineage = self._sender.lineage
        topic = Topics(lineage).updates
        try:
            held = await self._bus.bounds(topic, 0)
            records = await self._bus.read(topic, 0, max(held.start, held.stop - _TAIL)) if held else []
        except (DeniedError, MissingTopicError, OutOfRangeError):
            return None
        chunks = [(chunk, record) for record in records if (chunk := genuine_in(lineage, Chunk, record.value))]
        if not chunks:
            return None
        return _BusTime(max(chunk.period for chunk, _ in chunks), max(record.time for _, record in chunks))

    async def _follow_links(self) -> None:
        """So that a sender with an old file never sends to a generation that is retired or stolen."""
        period, (last_period, last_time) = (
            self._sender.parameters.schedule.period_at(self._sender.clock()),
            self._followed,
        )
        if period == last_period and time.monotonic() - last_time < _FOLLOW_EVERY:
            return
        offered = await self._feed.records()
        if offered != self._offered:
            self._sender.lineage, self._offered = self._sender.lineage.extended(offered), offered
        self._followed = (period, time.monotonic())

    async def _check_clock(self) -> None:
        """Mail that is dated far back may be for revoked keys and aged-out updates. Far ahead, no one holds it."""
        parameters = self._sender.parameters
        parameters.schedule.check_clock(self._sender.clock(), parameters.first_period)
        if time.monotonic() - self._asked_at > _ASK_EVERY:
            self._bus_time, self._asked_at = await self._read_bus_time(), time.monotonic()
        if self._bus_time is None:
            return
        now, begun = self._sender.clock(), self._bus_time.begun
        if now + _FAR_BEHIND < parameters.schedule.start(begun):
            parameters.schedule.check_clock(now, begun)
        latest = max(self._bus_time.written, parameters.schedule.start(begun + 1))
        if now > latest + limits.DATED_AHEAD:
            raise ClockError(
                f"this machine's clock says {format_time(now)}, over a year after the newest update; set the clock"
            )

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
        async with self._asking[asyncio.get_running_loop()]:
            await self._follow_links()
            await self._check_clock()
        now, schedule = self._sender.clock(), self._sender.parameters.schedule
        chosen = self._sender.choose_period(at, period)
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
