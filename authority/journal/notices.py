"""Tells the gates, and no one else, which names have been revoked."""

import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from keytide.authority.journal.ledger import Ledger
from keytide.authority.journal.notice_rules import Walk
from keytide.authority.keys.key_ring import Masters
from keytide.authority.registry.contract import Head
from keytide.authority.registry.noticed import Noticed, earliest_that_matters
from keytide.bus.base import MissingTopicError, read_anchor
from keytide.bus.blocking import BlockingBus
from keytide.bus.cursor import Cursor
from keytide.schemas.mail.message import Address, Message
from keytide.schemas.proofs.notice import GATES, NAMES_IN_A_NOTICE, Names, Notice
from keytide.schemas.rotation.lineage import generation_for
from keytide.schemas.topics import Topic
from keytide.scheme.derive import identity_scalar
from keytide.scheme.kem import SIGMA_SIZE, Kems

_MARK_EVERY = 256
"""Revisions. While there is nothing to tell, reading those again costs less than a write."""
_LOOK_EVERY = 2
"""Seconds between looks at whether the topic still has what was sent."""


class Notices:
    def __init__(
        self, ledger: Ledger, masters: Masters, bus: BlockingBus, topic: Topic, append: Callable[[bytes], None]
    ) -> None:
        self._ledger, self._masters, self._append, self._kems = ledger, masters, append, Kems()
        self._bus, self._topic, self._looked_at = bus, topic, -math.inf
        self._stored: Noticed | None = None
        self._reached: Noticed | None = None
        """How far this process has come since it saw `_stored`."""

    def start_over(self) -> None:
        """All that can still matter is sent again."""
        if stored := self._ledger.read_mark(Noticed):
            self._ledger.write_mark(Noticed(gates=stored.gates))
        self._reached = None

    def _has_lost_the_topic(self) -> bool:
        stored = self._ledger.read_mark(Noticed)
        if stored is None or not stored.anchor:
            return False
        try:
            return not self._bus.run(Cursor(stored.offset, stored.anchor).holds(self._bus.bus, self._topic, 0))
        except MissingTopicError:
            return True

    def _end_of_the_topic(self) -> Cursor:
        end = self._bus.bounds(self._topic).stop
        anchor = self._bus.run(read_anchor(self._bus.bus, self._topic, 0, end - 1)) if end else None
        return Cursor(end, anchor or b"")

    def _beginning(self) -> Noticed:
        return Noticed(unsealed=self._ledger.parameters.first_period)

    def _place(self) -> Noticed:
        stored = self._ledger.read_mark(Noticed)
        place = self._reached if self._reached and stored == self._stored else stored
        self._stored = stored
        is_sound = place is not None and self._ledger.digest(place.revision) == place.digest
        return place if place and is_sound else self._beginning()

    def _walk(self, start: Noticed, head: Head) -> Walk:
        walk = Walk(start, earliest_that_matters(self._ledger.parameters.schedule, head.unsealed))
        for _, _, data in self._ledger.entries(start.revision, head.revision):
            walk.take(data)
        return walk

    def send_those_due(self, head: Head) -> None:
        """All that is up to this head is on the bus."""
        if time.monotonic() - self._looked_at >= _LOOK_EVERY:
            if self._has_lost_the_topic():
                self.start_over()
            self._looked_at = time.monotonic()
        if self._reached and self._reached.digest == head.digest:
            return
        start = self._place()
        if start.revision > head.revision:
            return  # Another process has come further.
        walk = self._walk(start, head)
        reached = walk.mark(head.revision, head.digest)
        if reached.gates and not start.gates and start.revision:
            walk = self._walk(self._beginning(), head)
        for notice in self._notices(walk.due, head.unsealed - 1):
            self._append(notice.encode())
        stored = self._stored or Noticed()
        witness = Cursor(stored.offset, stored.anchor)
        if walk.due:
            # In this order, or the new witness could hide a loss of what the old one stood for.
            witness = self._end_of_the_topic()
            if self._has_lost_the_topic():
                self.start_over()
                self.send_those_due(head)
                return
        reached = replace(reached, offset=witness.offset, anchor=witness.anchor)
        if walk.due or reached.gates != stored.gates or head.revision - stored.revision > _MARK_EVERY:
            self._ledger.write_mark(reached)
            self._stored = reached
        self._reached = reached

    def _notices(self, due: dict[int, list[str]], last_sealed: int) -> Iterator[Notice]:
        if not due or last_sealed < self._ledger.parameters.first_period:
            return  # Before the first update no key can prove anything.
        generations = self._ledger.generations().lineage.generations
        generation = generation_for(generations, last_sealed)
        if generation.stolen:
            return  # All proofs up to that period are void.
        parameters = generation.parameters
        # A worker that lacks a new master key takes an older one.
        sound = [parameters, *(each.parameters for each in reversed(generations) if not each.stolen)]
        signer = next(filter(None, map(self._masters.find, sound)), None) or self._masters.of(parameters)
        identity, address = identity_scalar(GATES.name, group=True), Address(parameters.fingerprint, GATES, last_sealed)
        for period, names in sorted(due.items()):
            for start in range(0, len(names), NAMES_IN_A_NOTICE):
                plaintext = Names(tuple(sorted(names[start : start + NAMES_IN_A_NOTICE]))).encode()
                capsule, key = self._kems.of(parameters).encapsulate(identity, last_sealed, os.urandom(SIGMA_SIZE))
                message = Message(parameters.scheme, last_sealed, capsule).encrypt(
                    key, address, plaintext, None, pad=True
                )
                yield Notice(signer.parameters.fingerprint, period, message).signed(signer.signer)
