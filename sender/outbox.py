"""Sends messages on the one shared topic. A record has no key and no headers, and there is one partition."""

from typing import TYPE_CHECKING, Self

from keytide.bus.address import open_bus
from keytide.schemas import limits
from keytide.schemas.errors import InputError
from keytide.schemas.message import message_id
from keytide.schemas.names import one_recipient
from keytide.schemas.periods import Moment
from keytide.schemas.signing import SigningKey
from keytide.schemas.streams import StrPath
from keytide.schemas.topics import Topics

if TYPE_CHECKING:
    from keytide.sender.sender import Sender


class Outbox:
    def __init__(self, sender: "Sender", bus: StrPath) -> None:
        self._sender = sender
        self._topic = Topics(sender.parameters).messages
        self._bus = open_bus(bus)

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
        now, schedule = self._sender.clock(), self._sender.parameters.schedule
        chosen = schedule.choose(now, at, period)
        if schedule.start(chosen) > now + limits.DATED_AHEAD:
            raise InputError("mail can be dated at most 366 days ahead; for longer, encrypt a file")
        shown = chosen != schedule.period_at(now)
        message = self._sender.seal(plaintext, one_recipient(to, group), chosen, shown, signer, pad=True)
        await self._bus.append(self._topic, [(0, message)], now)
        return message_id(message)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._bus.close()
