"""Sends messages on the one shared topic. A record has no key and no headers, and its partition is its mailbox."""

import asyncio
import logging
import time
from collections import defaultdict
from pathlib import Path
from typing import Self

from keytide.bus.base import DeniedError, MissingTopicError, NoMailError, TooLargeError
from keytide.bus.opening import open_feed, open_mail
from keytide.bus.rotation.feed import Signs
from keytide.reporting.errors import ClockError, InputError, UnavailableError, UnconfirmedError
from keytide.schemas import limits
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.mail.prepared import Prepared
from keytide.schemas.names import one_recipient
from keytide.schemas.periods import Moment, format_time
from keytide.schemas.proofs.proof import NameSigner, Prover
from keytide.schemas.topics import Topics
from keytide.sender.encryptor import Encryptor
from keytide.sender.following import Following, check_is_recent
from keytide.sender.membership import Membership
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.sender")

_FAR_BEHIND = 86400
_FOLLOW_EVERY = 2
_COARSE = 60
"""Seconds to which a home's times are rounded down. How far its clock is off would tell it from other members."""


class Outbox:
    """Sends messages, and follows the authority's rotations as it does. Get one from `Sender.outbox`."""

    def __init__(
        self, sender: Encryptor, bus: StrPath, membership: Membership | None = None, directory: Path | None = None
    ) -> None:
        """`directory` is a home, which may hold the settings for its bus."""
        self._sender, self._schedule = sender, sender.parameters.schedule
        self._topic = Topics(sender.parameters).messages
        self._membership = membership or Membership()
        self._bus = open_mail(bus, sender.parameters, directory, self._clock_to_show, self._membership)
        self._feed = open_feed(bus, sender.parameters, directory)
        self._following = Following(self._feed)
        self._followed: tuple[int, float] = (-1, 0)
        """In which period, and when, the links were last looked at."""
        self._asking: dict[asyncio.AbstractEventLoop, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._signs = Signs()
        self._has_warned = False

    def _time_to_show(self, now: float) -> float:
        """It stays in its period, since receivers take that from it."""
        if not self._membership.has_a_member:
            return now
        return max(now // _COARSE * _COARSE, self._schedule.start(self._schedule.period_at(now)))

    def _clock_to_show(self) -> float:
        return self._time_to_show(self._sender.clock())

    async def _follow_links(self) -> None:
        """So that a sender with an old file never sends to a generation that is retired or stolen."""
        async with self._asking[asyncio.get_running_loop()]:
            period, (last_period, last_time) = self._schedule.period_at(self._sender.clock()), self._followed
            if period == last_period and time.monotonic() - last_time < _FOLLOW_EVERY:
                return
            look = await self._following.look(self._sender.lineage)
            self._sender.learn(look.lineage)
            self._sender.lineage.check_no_alarm()
            check_is_recent(look, self._sender.clock())
            self._signs, self._followed = look.signs, (period, time.monotonic())
            self._membership.begun = look.signs.begun or 0

    async def _ready(self, signer: SigningKey | NameSigner | None) -> SigningKey | Prover | None:
        if signer is None or isinstance(signer, SigningKey):
            return signer
        self._membership.last_signer = signer
        ready = await asyncio.to_thread(self._sender.ready, signer, self._signs.begun or 0)
        await self._follow_links()  # It may have waited.
        return ready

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
        signer: SigningKey | NameSigner | None = None,
    ) -> str:
        """Encrypts a message and posts it.

        Args:
            plaintext: At most 998,998 bytes, and about 700 less for each claim of a signer by name.
            to: A name.
            group: A group, in place of a name.
            at: A time in the period that it is for. The default is now.
            period: That period by its number, in place of `at`.
            signer: From `Subscriber.signer`, to sign it by name. Or else a `SigningKey`.

        Returns:
            The message's id, once the bus has it.

        Raises:
            InputError: A name, the time or the size is not acceptable, or that generation is stolen or erased.
            ClockError: The clock is before the authority's first period.
            AlarmError: Two links lead from one generation.
            RevokedError: The signer's key is revoked.
            UnconfirmedError: It may have arrived. Give its `prepared` to `post`.
            UnavailableError: The bus or its links cannot be read, or it refuses the message.
        """
        return await self.post(await self.prepare(plaintext, to=to, group=group, at=at, period=period, signer=signer))

    async def prepare(
        self,
        plaintext: bytes,
        *,
        to: str | None = None,
        group: str | None = None,
        at: Moment | None = None,
        period: int | None = None,
        signer: SigningKey | NameSigner | None = None,
    ) -> Prepared:
        """Encrypts a message for `post`, and sends nothing yet.

        Receivers take the period from the record's time, so any other than the current one is shown.

        Args:
            plaintext: At most 998,998 bytes, and about 700 less for each claim of a signer by name.
            to: A name.
            group: A group, in place of a name.
            at: A time in the period that it is for. The default is now.
            period: That period by its number, in place of `at`.
            signer: From `Subscriber.signer`, to sign it by name. Or else a `SigningKey`.

        Raises:
            InputError: A name, the time or the size is not acceptable, or that generation is stolen or erased.
            ClockError: The clock is before the authority's first period.
            AlarmError: Two links lead from one generation.
            RevokedError: The signer's key is revoked.
            UnavailableError: The links cannot be read, or the signer lacks the current period's update.
        """
        self._schedule.check_clock(self._sender.clock(), self._sender.parameters.first_period)
        await self._follow_links()
        recipient, ready = one_recipient(to, group), await self._ready(signer)
        now, schedule = self._sender.clock(), self._schedule
        chosen = self._sender.choose_period(at, period, self._true_time(now))
        if schedule.start(chosen) > now + limits.DATED_AHEAD:
            raise InputError("mail can be dated at most 366 days ahead; for longer, encrypt a file")
        shown = chosen != schedule.period_at(now)
        message = self._sender.make_message(plaintext, recipient, chosen, shown, ready, pad=True)
        generation = self._sender.generation_for(chosen)
        time_ms = int(self._time_to_show(now) * 1000)
        return Prepared(generation.fingerprint, generation.mailbox(recipient), time_ms, message)

    def _check_is_still_good(self, prepared: Prepared) -> None:
        generation = self._sender.lineage.with_fingerprint(prepared.fingerprint)
        if generation is None or prepared.mailbox > generation.parameters.mailboxes:
            raise InputError("the prepared message is for another authority")
        if not generation.can_be_served:
            raise InputError("the prepared message is for a generation that is now stolen or erased; send it anew")
        if self._sender.clock() - prepared.time_ms / 1000 > limits.POSTED_LATE:
            raise InputError("the prepared message is over a day old, and keys that were revoked since would open it")

    async def post(self, prepared: Prepared) -> str:
        """Posts a prepared message. It can be called again for a day, and the message still comes once.

        Args:
            prepared: From `prepare`, an `UnconfirmedError` or `Prepared.decode`.

        Returns:
            The message's id, once the bus has it.

        Raises:
            InputError: It is over a day old, or its generation is now stolen or erased.
            UnconfirmedError: It may have arrived. Give its `prepared` to `post`.
            UnavailableError: The bus or its links cannot be read, or it refuses the message.
        """
        try:
            await self._follow_links()
            self._check_is_still_good(prepared)
            await self._bus.append(self._topic, [(prepared.mailbox, prepared.message)], prepared.time_ms / 1000)
        except (DeniedError, MissingTopicError, NoMailError, TooLargeError):
            raise
        except UnavailableError as error:
            doubt = UnconfirmedError(
                f"{error}; message {prepared.id} may have arrived all the same", public=error.public
            )
            doubt.prepared = prepared
            raise doubt from None
        return prepared.id

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._bus.close()
        await self._feed.close()
