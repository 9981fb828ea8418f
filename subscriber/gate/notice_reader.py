"""Reads the authority's notices from a home's bus or relay, and opens them with its key."""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from keytide.bus.base import Unknown
from keytide.bus.cursor import Cursor, read_on
from keytide.bus.opening import open_events, open_feed
from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.records import kind_of
from keytide.schemas.mail.message import Message
from keytide.schemas.proofs.notice import Names, Notice
from keytide.schemas.rotation.lineage import generation_for, genuine_in, stranger_in
from keytide.schemas.topics import Topics
from keytide.subscriber.gate.rules import RevokedName, counts
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.follower import keep_up
from keytide.subscriber.updates.rotations import Rotations

log = logging.getLogger("keytide.gate")

PATIENCE = 5
"""Seconds for which a notice may be ahead of the update that opens it, while a worker publishes that."""
_LINKS_EVERY = 2
_SOON = 0.1


def period_that_opens(notice: Notice) -> int:
    return Message.decode(notice.message).shown_period or 0


@frozen
class Told:
    signer: bytes
    revoked: RevokedName


@dataclass
class _Waiting:
    """A notice that has been read, and not yet applied."""

    notice: Notice
    since: float
    tried_with: frozenset[int] | None = None
    has_failed: bool = False
    is_lost: bool = False
    names: tuple[str, ...] | None = None


class NoticeReader:
    def __init__(self, keyring: Keyring, kept: Sequence[bytes] = ()) -> None:
        """`kept` are notices from an earlier reading. They count as if they came before the bus's."""
        self._kept = kept
        self._keyring, self._home, self._topic = keyring, keyring.home, Topics(keyring.parameters).events
        self.address = self._home.bus
        self._events = open_events(self.address, keyring.parameters, self._home.path)
        self._feed = open_feed(self.address, keyring.parameters, self._home.path)
        self._rotations, self._links_due_at = Rotations(keyring, self._feed), 0.0
        self._cursor, self._waiting = Cursor(), dict[bytes, _Waiting]()
        self._applied: dict[bytes, int] = {}
        """Their periods, by signature. Anyone who can write to the topic can repeat a notice."""
        self._first_wanted = 0
        self._strangers: set[bytes] = set()
        self.is_at_the_end = self.has_been_at_the_end = False
        self.links_read_at = -math.inf
        """On the steady timer. It is never, if the last answer was unknown."""

    @property
    def unopened(self) -> list[Notice]:
        """Those that have not been applied, and may yet be."""
        return [each.notice for each in self._waiting.values() if not each.is_lost]

    @property
    def lost(self) -> list[Notice]:
        """Those for which no update can be asked for. They are still tried, should one come."""
        return [each.notice for each in self._waiting.values() if each.is_lost]

    @property
    def expects_an_update(self) -> bool:
        return any(time.monotonic() - each.since < PATIENCE for each in self._waiting.values() if not each.is_lost)

    async def _look_at_the_links(self) -> None:
        """A home looks only now and then between updates. A gate must know of a theft sooner."""
        offered = await self._feed.records()
        await self._rotations.check(offered)
        self.links_read_at = -math.inf if isinstance(offered, Unknown) else time.monotonic()
        self._links_due_at = time.monotonic() + _LINKS_EVERY
        if any(map(self._home.lineage.with_fingerprint, self._strangers)):
            self._cursor, self._strangers, self._applied = Cursor(), set(), {}  # What was passed over counts after all.

    async def read(self, wait: float, first_wanted: int) -> None:
        """One batch. Notices of periods before `first_wanted` are passed over."""
        if time.monotonic() >= self._links_due_at:
            await self._look_at_the_links()
        if not self.is_at_the_end:
            wait = 0  # So that the end shows.
        elif self.expects_an_update:
            wait = 0
            await asyncio.sleep(_SOON)
        records = (await read_on(self._events, self._topic, self._cursor, wait)).records
        await asyncio.to_thread(self._take, [*self._kept, *(record.value for record in records)], first_wanted)
        self._kept = ()
        self.is_at_the_end = not records and self._links_due_at > 0
        self.has_been_at_the_end |= self.is_at_the_end
        if records:
            self._cursor = self._cursor.after(records[-1])

    def _take(self, values: list[bytes], first_wanted: int) -> None:
        if first_wanted != self._first_wanted:
            self._applied = {key: period for key, period in self._applied.items() if period >= first_wanted}
            self._first_wanted = first_wanted
        lineage = self._home.lineage
        for value in (value for value in values if kind_of(value) == Notice.KIND):
            if notice := genuine_in(lineage, Notice, value):
                if notice.effective_period >= first_wanted and notice.signature not in self._applied:
                    self._waiting.setdefault(notice.signature, _Waiting(notice, time.monotonic()))
            elif stranger := stranger_in(lineage, Notice, value):
                self._strangers = {*list(self._strangers)[: limits.GENERATIONS], stranger.fingerprint}
                self._links_due_at = 0

    def _names_in(self, waiting: _Waiting) -> tuple[str, ...] | None:
        message = Message.decode(waiting.notice.message)
        period = message.shown_period or 0
        slots = self._home.slots_with(period)
        if slots == waiting.tried_with:
            return None
        checked = self._keyring.check(message)
        opened = self._keyring.try_period([checked], period) if checked else None
        waiting.tried_with = slots
        return Names.decode(opened.plaintext).names if opened else None

    def _is_beyond_reach(self, period: int) -> bool:
        """Its generation has ended, and is erased or has no key in this home."""
        home, generation = self._home, generation_for(self._home.lineage.generations, period)
        if generation.retired_from is None or generation.retired_from > (home.newest() or 0):
            return False
        return generation.erased or all(key.generation != generation.number for key in home.holdings().keys)

    def _try_to_open(self, waiting: _Waiting) -> None:
        try:
            waiting.names = self._names_in(waiting)
            waiting.is_lost = waiting.names is None and self._is_beyond_reach(period_that_opens(waiting.notice))
        except InputError as error:
            if not waiting.has_failed:
                log.warning("cannot open a notice for period %d: %s", waiting.notice.effective_period, error)
            waiting.has_failed = True

    def open_what_can_be(self, first_wanted: int) -> list[Told]:
        """The oldest first. Each comes again until `forget_the_opened` is called, so that a fault loses none."""
        told, lineage = list[Told](), self._home.lineage
        for key, waiting in list(self._waiting.items()):
            notice = waiting.notice
            if notice.effective_period < first_wanted or not counts(lineage, notice.fingerprint):
                del self._waiting[key]
                continue
            if waiting.names is None:
                self._try_to_open(waiting)
            for name in waiting.names or ():
                told.append(Told(notice.fingerprint, RevokedName(name, notice.effective_period)))
        return told

    def forget_the_opened(self) -> list[Notice]:
        """For when their names have been applied. Returns them."""
        opened = [waiting.notice for waiting in self._waiting.values() if waiting.names is not None]
        for notice in opened:
            self._applied[notice.signature] = notice.effective_period
            del self._waiting[notice.signature]
        return opened

    async def hurry_the_updates(self) -> None:
        """A home that polls a relay would otherwise ask only in a second or so."""
        with suppress(TimeoutError):
            await asyncio.wait_for(keep_up(self._keyring, once=True), PATIENCE)

    async def aclose(self) -> None:
        await self._events.close()
        await self._feed.close()
