"""Keeps the journal on the bus, and refuses to go on when the bus knows more than the registry.

No key, receipt or chunk leaves before its journal entry is on the bus. So a registry that was
rolled back or emptied meets a signed page that it cannot match. The place where reading resumes is
kept in the registry itself, and rolls back with it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from keytide.authority.journal.ledger import Ledger, behind
from keytide.authority.master import Master
from keytide.authority.registry.contract import Head
from keytide.authority.rules import Draft
from keytide.bus.base import BusRecord, MissingTopicError
from keytide.bus.blocking import BlockingBus
from keytide.bus.cursor import Cursor, read_on
from keytide.reporting.errors import UnavailableError
from keytide.runtime.forking import ProcessLock
from keytide.schemas.chunk import Chunk
from keytide.schemas.commands import RevocationEvent, encrypt_to_authority
from keytide.schemas.journal import Entries, JournalPage, Revoked
from keytide.schemas.records import Record, kind_of
from keytide.schemas.topics import Topic, Topics

T = TypeVar("T")

_PAGE_BYTES = 256 * 1024
_PAGE_ENTRIES = 2048
_TAIL = 64


@dataclass(frozen=True)
class Copied(Record):
    KIND = "mirrored"

    offset: int = 0
    anchor: bytes = b""
    revision: int = 0
    """Every entry up to this one has been seen on the bus."""
    digest: bytes = b""
    announced: int = 0
    """Every revocation up to this revision has its event."""


class BusCopy:
    def __init__(self, ledger: Ledger, master: Master, bus: BlockingBus, topics: Topics, max_jump: int) -> None:
        self.ledger = ledger
        self.master = master
        self.bus = bus
        self.topics = topics
        self.max_jump = max_jump
        self._parameters = ledger.parameters
        self._lock = ProcessLock()
        self._tails_checked = False

    def create_topics(self) -> None:
        self.bus.run(self.bus.bus.prepare(self.topics.all))

    def append(self, topic: Topic, records: Sequence[tuple[int, bytes]]) -> None:
        try:
            self.bus.append(topic, records)
        except MissingTopicError:
            self.create_topics()
            self.bus.append(topic, records)

    def bounds(self, topic: Topic) -> range:
        try:
            return self.bus.bounds(topic)
        except MissingTopicError:
            self.create_topics()
            return self.bus.bounds(topic)

    def change(self, actor: str, decide: Callable[[Draft], T]) -> T:
        """Makes a change on a registry that is up to date, and returns once it is on the bus too."""
        self.sync()
        result, head = self.ledger.change(actor, decide)
        self.sync(head)
        return result

    def sync(self, relied_on: Head | None = None, *, accept_jump: bool = False) -> None:
        """On return, all that the registry held at the call is on the bus, and nothing there contradicts it.

        `relied_on` is the head that the caller is about to act on. The registry may have lost it since.
        """
        with self._lock:
            stored = self.ledger.read_mark(Copied) or Copied()
            head = self.ledger.head()
            if stored.revision and self.ledger.digest(stored.revision) != stored.digest:
                raise behind(f"the registry has lost revision {stored.revision}")
            mark = self._read(stored)
            if not self._tails_checked:
                self.check_tails()
            has_history = stored.revision or head.unsealed > self._parameters.first_period
            if has_history and not mark.revision:
                # The bus is new, and cannot say whether later periods went out on the old one.
                _, head = self.ledger.change(
                    "recovery", lambda draft: draft.seal(None if accept_jump else self.max_jump)
                )
            wanted = head.revision
            for _ in range(2):  # The second round is for a topic that turns out to be new.
                if mark.revision < wanted:
                    for page in self._pages(mark.revision, wanted):
                        self.append(self.topics.journal, [(0, page.encode())])
                    # Reading back settles a race with a copy of this registry: the first page on the bus wins.
                    mark = self._read(mark)
            if mark.revision < wanted:
                raise UnavailableError(f"the bus does not keep what is written to {self.topics.journal.name}")
            if relied_on and (
                mark.revision < relied_on.revision or self.ledger.digest(relied_on.revision) != relied_on.digest
            ):
                raise behind(f"the registry has lost revision {relied_on.revision}")
            self._announce(mark.announced, mark.revision)
            mark = replace(mark, announced=mark.revision)
            if mark != stored:
                self.ledger.write_mark(mark)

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
            for record in records:
                page = JournalPage.genuine(record.value, self._parameters)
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
        chunks = (Chunk.genuine(record.value, self._parameters) for record in self._tail(self.topics.updates))
        newest = max(filter(None, chunks), key=lambda chunk: chunk.period, default=None)
        if newest and self.ledger.snapshot(newest.period).seal != newest.revision:
            raise behind(f"the registry lacks the seal of period {newest.period}, whose update is on the bus")
        events = (RevocationEvent.genuine(record.value, self._parameters) for record in self._tail(self.topics.events))
        revision = max((event.revision for event in events if event), default=0)
        if revision > self.ledger.head().revision:
            raise behind(f"the registry lacks revision {revision}, a revocation that is on the bus")
        self._tails_checked = True

    def _pages(self, after: int, through: int) -> Iterator[JournalPage]:
        entries, size = [], 0
        for revision, digest, entry in self.ledger.entries(after, through):
            entries.append(entry)
            size += len(entry)
            if revision == through or size >= _PAGE_BYTES or len(entries) == _PAGE_ENTRIES:
                encrypted = encrypt_to_authority(self._parameters, JournalPage.KIND, Entries(tuple(entries)).encode())
                page = JournalPage(
                    self._parameters.fingerprint, revision - len(entries) + 1, revision, digest, encrypted
                )
                yield page.signed(self.master.signer)
                entries, size = [], 0

    def _announce(self, after: int, through: int) -> None:
        events = []
        for revision, _, entry in self.ledger.entries(after, through):
            if kind_of(entry) == Revoked.KIND:
                revoked = Revoked.decode(entry)
                event = RevocationEvent(self._parameters.fingerprint, revision, revoked.leaf, revoked.period)
                events.append((0, event.signed(self.master.signer).encode()))
            if events and (revision == through or len(events) == _PAGE_ENTRIES):
                self.append(self.topics.events, events)
                events = []
