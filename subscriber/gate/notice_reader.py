"""Reads the authority's notices from a home's bus or relay, and opens them with its key."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass

from keytide.bus.base import BusRecord
from keytide.bus.cursor import Cursor, read_on
from keytide.bus.opening import open_events, open_feed
from keytide.reporting.errors import InputError
from keytide.reporting.text import quoted
from keytide.schemas import limits
from keytide.schemas.codec.records import kind_of
from keytide.schemas.mail.message import Message
from keytide.schemas.proofs.notice import GATES, Names, Notice
from keytide.schemas.rotation.lineage import genuine_in, stranger_in
from keytide.schemas.topics import Topics
from keytide.subscriber.gate.rules import RevokedName, counts
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.keyring import Keyring
from keytide.subscriber.updates.follower import keep_up
from keytide.subscriber.updates.rotations import Rotations

log = logging.getLogger("keytide.gate")

PATIENCE = 5
"""Seconds for which a notice may be ahead of the update that opens it, while a worker publishes that."""
_LINKS_EVERY = 2
_SOON = 0.1


def check_is_a_gate(home: Home) -> None:
    key = home.current
    if GATES.name not in key.groups:
        raise InputError(
            f"the key of {quoted(key.name)} is not in the group {GATES.name}, so it cannot read the notices of "
            f"revocations; enrol a name with `--group {GATES.name}`"
        )


@dataclass(frozen=True)
class Told:
    signer: bytes
    revoked: RevokedName


@dataclass
class _Unopened:
    notice: Notice
    since: float
    tried_with: frozenset[int] | None = None
    has_failed: bool = False


class NoticeReader:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring, self._home, self._topic = keyring, keyring.home, Topics(keyring.parameters).events
        self.address = self._home.bus
        self._events = open_events(self.address, keyring.parameters, self._home.path)
        self._feed = open_feed(self.address, keyring.parameters, self._home.path)
        self._rotations, self._links_due_at = Rotations(keyring, self._feed), 0.0
        self._cursor, self._unopened = Cursor(), dict[bytes, _Unopened]()
        self._strangers: set[bytes] = set()
        self.is_at_the_end = False

    @property
    def unopened(self) -> list[Notice]:
        return [each.notice for each in self._unopened.values()]

    @property
    def expects_an_update(self) -> bool:
        return any(time.monotonic() - each.since < PATIENCE for each in self._unopened.values())

    async def _look_at_the_links(self) -> None:
        """A home looks only now and then between updates. A gate must know of a theft sooner."""
        await self._rotations.check()
        self._links_due_at = time.monotonic() + _LINKS_EVERY
        if any(map(self._home.lineage.with_fingerprint, self._strangers)):
            self._cursor, self._strangers = Cursor(), set()  # What was passed over counts after all.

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
        await asyncio.to_thread(self._take, records, first_wanted)
        self.is_at_the_end = not records and self._links_due_at > 0
        if records:
            self._cursor = self._cursor.after(records[-1])

    def _take(self, records: list[BusRecord], first_wanted: int) -> None:
        lineage = self._home.lineage
        for value in (record.value for record in records if kind_of(record.value) == Notice.KIND):
            if notice := genuine_in(lineage, Notice, value):
                if notice.effective_period >= first_wanted and notice.signature not in self._unopened:
                    self._unopened[notice.signature] = _Unopened(notice, time.monotonic())
            elif stranger := stranger_in(lineage, Notice, value):
                self._strangers = {*list(self._strangers)[: limits.GENERATIONS], stranger.fingerprint}
                self._links_due_at = 0

    def _names_in(self, waiting: _Unopened) -> tuple[str, ...] | None:
        message = Message.decode(waiting.notice.message)
        period = message.shown_period or 0
        slots = self._home.slots_with(period)
        if slots == waiting.tried_with:
            return None
        checked = self._keyring.check(message)
        opened = self._keyring.try_period([checked], period) if checked else None
        waiting.tried_with = slots
        return Names.decode(opened.plaintext).names if opened else None

    def open_what_can_be(self, first_wanted: int) -> list[Told]:
        """The oldest first."""
        told, lineage = list[Told](), self._home.lineage
        for key, waiting in list(self._unopened.items()):
            notice, names = waiting.notice, None
            if notice.effective_period < first_wanted or not counts(lineage, notice.fingerprint):
                del self._unopened[key]
                continue
            try:
                names = self._names_in(waiting)
            except InputError as error:
                if not waiting.has_failed:
                    log.warning("cannot open a notice for period %d: %s", notice.effective_period, error)
                waiting.has_failed = True
            if names is not None:
                told += [Told(notice.fingerprint, RevokedName(name, notice.effective_period)) for name in names]
                del self._unopened[key]
        return told

    async def hurry_the_updates(self) -> None:
        """A home that polls a relay would otherwise ask only in a second or so."""
        with suppress(TimeoutError):
            await asyncio.wait_for(keep_up(self._keyring, once=True), PATIENCE)

    async def aclose(self) -> None:
        await self._events.close()
        await self._feed.close()
