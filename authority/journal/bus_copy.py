"""Keeps the journal on the bus, and refuses to go on when the bus knows more than the registry.

No key, receipt or chunk leaves before its journal entry is on the bus. So a registry that was
rolled back or emptied meets a signed page that it cannot match. The place where reading resumes is
kept in the registry itself, and rolls back with it.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from keytide.authority.journal.ledger import Ledger, behind
from keytide.authority.journal.notices import Notices
from keytide.authority.journal.pages import genuine_page, is_strangers_page, make_pages
from keytide.authority.keys.key_ring import Masters
from keytide.authority.registry.contract import Head
from keytide.authority.registry.generations import Generations
from keytide.authority.rules import Draft
from keytide.bus.base import BusRecord, DeniedError, MissingTopicError, Unknown
from keytide.bus.blocking import BlockingBus
from keytide.bus.cursor import Cursor, read_on
from keytide.bus.rotation.feed import BusFeed
from keytide.bus.rotation.link_reader import describe_blindness
from keytide.reporting.errors import BehindError, UnavailableError
from keytide.runtime.forking import ProcessLock
from keytide.runtime.frozen import frozen
from keytide.schemas.authority.commands import RevocationEvent
from keytide.schemas.authority.journal import HandedOver, Linked, Retired, Revoked
from keytide.schemas.chunk import Chunk
from keytide.schemas.codec.records import Record, kind_of
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.rotation.links import Link
from keytide.schemas.slots import generation_of, leaf_of
from keytide.schemas.topics import Topic, Topics

T = TypeVar("T")
log = logging.getLogger("keytide.authority")

_EVENT_BATCH = 2048
_TAIL = 64


@frozen
class Copied(Record):
    KIND = "mirrored"

    offset: int = 0
    anchor: bytes = b""
    revision: int = 0
    """Every entry up to this one has been seen on the bus."""
    digest: bytes = b""
    announced: int = 0
    """Every revocation up to this revision has its event."""


AWAITING_THE_CURE = Copied(revision=1, digest=b"stolen")
"""The mark of a registry that was restored without a look at the bus. No journal matches it, so nothing goes on."""


class BusCopy:
    def __init__(
        self, ledger: Ledger, masters: Masters, bus: BlockingBus, topics: Topics, max_jump: int, own: Lineage
    ) -> None:
        """`own` is what the directory's `params.pub` says."""
        self._own = own
        self.ledger = ledger
        self.masters = masters
        self.bus = bus
        self.topics = topics
        self.max_jump = max_jump
        self._parameters = ledger.parameters
        self._lock = ProcessLock()
        self._tails_checked = False
        self._notices = Notices(
            ledger, masters, bus, topics.events, lambda notice: self.append(topics.events, [(0, notice)])
        )

    def needed_topics(self) -> Topics:
        """`topics` has the right names for good. A rotation adds two, and may add mailboxes."""
        retention = self.topics.messages.retention or 0
        return Topics(self.ledger.generations().parameters, retention, self.topics.messages.replicas)

    def create_topics(self) -> None:
        self.bus.run(self.bus.bus.prepare(self.needed_topics().all))

    def append(self, topic: Topic, records: Sequence[tuple[int, bytes]]) -> None:
        try:
            self.bus.append(topic, records)
        except MissingTopicError:
            self.create_topics()
            self.bus.append(topic, records)

    def bounds(self, topic: Topic, partition: int = 0) -> range:
        try:
            return self.bus.bounds(topic, partition)
        except MissingTopicError:
            self.create_topics()
            return self.bus.bounds(topic, partition)

    def repeat_the_notices(self) -> None:
        """With the next `sync`."""
        with self._lock:
            self._notices.start_over()

    def awaits_the_cure(self) -> bool:
        return self.ledger.read_mark(Copied) == AWAITING_THE_CURE

    def change(self, actor: str, decide: Callable[[Draft], T]) -> T:
        """Makes a change on a registry that is up to date, and returns once it is on the bus too."""
        self.sync()
        result, head = self.ledger.change(actor, decide)
        self.sync(head)
        return result

    def sync(self, relied_on: Head | None = None, *, accept_jump: bool = False, is_sealed: bool = False) -> None:
        """On return, all that the registry held at the call is on the bus, and nothing there contradicts it.

        `relied_on` is the head that the caller is about to act on. The registry may have lost it since.
        `is_sealed` says that the caller has sealed all that it may, so a bus with no journal calls for no more.
        """
        with self._lock:
            stored, head = self._stored_mark(), self.ledger.head()
            mark = self._read(stored)
            if not self._tails_checked:
                self.check_tails()
            has_history = stored.revision or head.unsealed > self._parameters.first_period
            if not mark.revision and (has_history or self._own.links):
                self._check_links()
            if has_history and not mark.revision:
                if not is_sealed:
                    # The bus is new, and cannot say whether later periods went out on the old one.
                    max_jump = None if accept_jump else self.max_jump
                    _, head = self.ledger.change("recovery", lambda draft: draft.seal(max_jump))
                self._restore_links(mark.announced)
                self._notices.start_over()
            mark = self._write(mark, head.revision)
            if relied_on and (
                mark.revision < relied_on.revision or self.ledger.digest(relied_on.revision) != relied_on.digest
            ):
                raise behind(f"the registry has lost revision {relied_on.revision}")
            self._announce(mark.announced, mark.revision)
            mark = replace(mark, announced=mark.revision)
            if mark != stored:
                self.ledger.write_mark(mark)
            self._notices.send_those_due(head)

    def _stored_mark(self) -> Copied:
        stored = self.ledger.read_mark(Copied) or Copied()
        if stored == AWAITING_THE_CURE:
            raise BehindError("this authority was restored after a theft; run `keytide rotate --stolen` first")
        if stored.revision and self.ledger.digest(stored.revision) != stored.digest:
            raise behind(f"the registry has lost revision {stored.revision}")
        return stored

    def _write(self, mark: Copied, wanted: int) -> Copied:
        for _ in range(2):  # The second round is for a topic that turns out to be new.
            if mark.revision < wanted:
                for page in make_pages(self.ledger, self.masters, mark.revision, wanted):
                    self.append(self.topics.journal, [(0, page.encode())])
                # Reading back settles a race with a copy of this registry: the first page on the bus wins.
                mark = self._read(mark)
        if mark.revision < wanted:
            raise UnavailableError(f"the bus does not keep what is written to {self.topics.journal.name}")
        return mark

    def _read(self, mark: Copied) -> Copied:
        cursor, seen, digest = Cursor(mark.offset, mark.anchor), mark.revision, mark.digest
        while True:
            try:
                records, anew = self.bus.run(read_on(self.bus.bus, self.topics.journal, cursor))
            except MissingTopicError:
                self.create_topics()
                records, anew = [], True
            if anew:
                cursor, seen, self._tails_checked = Cursor(), 0, False
            if not records:
                return Copied(cursor.offset, cursor.anchor, seen, digest, mark.announced)
            known = self.ledger.generations()
            if any(is_strangers_page(record.value, known) for record in records):
                self._check_links()
            for record in records:
                page, _ = genuine_page(record.value, known) or (None, None)
                if page is None or page.last <= seen:
                    continue
                if self.ledger.digest(page.last) != page.digest:
                    raise behind(f"the registry lacks revision {page.last}, which is on the bus")
                if page.first <= seen + 1:
                    seen, digest = page.last, page.digest
            cursor = cursor.after(records[-1])

    def _tail(self, topic: Topic) -> Iterator[BusRecord]:
        return self.bus.scan(topic, 0, self.bounds(topic)[-_TAIL:])

    def check_tails(self) -> None:
        """The newest chunks and events give a stale registry away even if the journal topic is lost."""
        # A thief could make a stolen generation say anything.
        sound = self.ledger.generations().sound
        chunks = (Chunk.genuine(record.value, each) for record in self._tail(self.topics.updates) for each in sound)
        newest = max(filter(None, chunks), key=lambda chunk: chunk.period, default=None)
        if newest and self.ledger.snapshot(newest.period).seal != newest.revision:
            raise behind(f"the registry lacks the seal of period {newest.period}, whose update is on the bus")
        events = (RevocationEvent.genuine(r.value, each) for r in self._tail(self.topics.events) for each in sound)
        revision = max((event.revision for event in events if event), default=0)
        if revision > self.ledger.head().revision:
            raise behind(f"the registry lacks revision {revision}, a revocation that is on the bus")
        self._tails_checked = True

    def links_on_the_bus(self, feed: BusFeed | None = None) -> list[bytes]:
        answer = self.bus.run((feed or BusFeed(self.bus.bus, self.topics)).records())
        if not isinstance(answer, Unknown):
            return answer
        if not answer.is_usual:
            if self.ledger.generations().newest.generation > 1:
                raise DeniedError(answer.reason)
            log.warning("%s", describe_blindness(answer))
        return []

    def later_links(self, known: Generations) -> list[Link]:
        """The valid links on the bus that lead on from the known generations, a thief's among them."""
        found = known.lineage.extended(self.links_on_the_bus())
        newest = known.lineage.newest.number
        later = [link for link in (*found.links, *found.rivals) if link.parameters.generation > newest]
        return [link for link in later if link.parameters not in known.parameters]

    def _check_links(self) -> None:
        """For a bus whose journal cannot be read: a later generation may have written it."""
        for link in self.later_links(self.ledger.generations()):
            raise behind(f"the registry lacks generation {link.parameters.generation}, whose link is on the bus")
        known = self.ledger.generations().lineage
        if (newest := known.extended(self._own.records).newest.number) > known.newest.number:
            raise behind(f"the registry lacks generation {newest}, which is in params.pub")

    def _restore_links(self, announced: int) -> None:
        """On a new bus they must be there before any chunk, like the first time."""
        if self.ledger.head().generation > 1:
            for _, _, data in self.ledger.entries(0, announced):
                self._announce_link(data)

    def _announce_link(self, entry: bytes) -> None:
        if kind_of(entry) == Linked.KIND:
            self.append(self.topics.links, [(0, Linked.decode(entry).link)])
        elif kind_of(entry) == Retired.KIND:
            self.append(self.topics.links, [(0, Retired.decode(entry).retirement)])

    def announce_lineage(self) -> None:
        """Puts the links and retirements that the bus lacks on it."""
        if records := self.ledger.generations().lineage.records:
            self.sync()  # A link leaves only once its entry is on the bus.
            there = self.links_on_the_bus()
            self.append(self.topics.links, [(0, record) for record in records if record not in there])

    def _event(self, known: Generations, revision: int, slot: int, period: int) -> Iterator[bytes]:
        """None for an erased generation. No stolen key signs, and a worker that lacks a new one takes an older."""
        own = known.parameters[generation_of(slot) - 1]
        if (generation := known.lineage.numbered(own.generation)) and generation.erased:
            return
        sound = [each.parameters for each in reversed(known.lineage.generations) if not each.stolen]
        candidates = [own, *sound] if own in sound else sound
        master = next(filter(None, map(self.masters.find, candidates)), None) or self.masters.of(candidates[0])
        event = RevocationEvent(master.parameters.fingerprint, revision, leaf_of(slot), period, own.generation)
        yield event.signed(master.signer).encode()

    def _announce(self, after: int, through: int) -> None:
        if after >= through:
            return
        known, events = self.ledger.generations(), list[bytes]()
        for revision, _, data in self.ledger.entries(after, through):
            kind = kind_of(data)
            if kind == Revoked.KIND:
                revoked = Revoked.decode(data)
                for slot in revoked.slots or (revoked.leaf,):
                    events += self._event(known, revision, slot, revoked.period)
            elif kind == HandedOver.KIND and (handed := HandedOver.decode(data)).revoked_from is not None:
                events += self._event(known, revision, handed.slot, handed.revoked_from)
            else:
                self._announce_link(data)
            if events and (revision == through or len(events) >= _EVENT_BATCH):
                self.append(self.topics.events, [(0, event) for event in events])
                events = []
