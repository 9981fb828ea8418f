"""Takes chunks and nodes from anywhere, believes only those that check out, and keeps what fits the key."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from keytide.reporting.errors import InputError
from keytide.reporting.text import counted
from keytide.schemas.chunk import Chunk
from keytide.schemas.rotation.lineage import stranger_in, verify_in
from keytide.scheme.cores import parallel_map
from keytide.scheme.tree import Tree
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.stored_updates import UpdateNode
from keytide.subscriber.opening.keyring import Keyring

log = logging.getLogger("keytide.subscriber")

_JUNK_LOG_EVERY = 60
_BATCH = 128
"""Updates that are checked together. Several batches take a core each."""

Check = Callable[[list[UpdateNode]], list[UpdateNode]]
"""Gives those of one node's updates that may be stored."""


@dataclass(frozen=True)
class Seen:
    """All the chunks that came, whichever leaves they are for."""

    genuine: Sequence[Chunk] = ()
    strangers: Sequence[Chunk] = ()


class Intake:
    def __init__(self, keyring: Keyring, slot: int) -> None:
        self._keyring = keyring
        self._home = keyring.home
        self.slot, self.key = slot, keyring.home.key(slot)
        self._path = set(Tree(self.key.parameters.capacity).path(self.key.leaf))
        self._junk_said_at = float("-inf")

    def take(self, values: Iterable[bytes]) -> Seen:
        lineage, chunks, strangers, faults = self._home.lineage, [], list[Chunk](), []
        for value in values:
            try:
                chunks.append(verify_in(lineage, Chunk, value)[0])
            except InputError as error:
                faults.append(str(error))
                strangers += filter(None, [stranger_in(lineage, Chunk, value)])
        self._skip(faults)
        self.take_verified(chunks)
        return Seen(chunks, strangers)

    def take_verified(self, chunks: Iterable[Chunk]) -> None:
        if not self._home.holds(self.slot):
            return  # Its generation has just been forgotten.
        generation = self._home.lineage.with_fingerprint(self.key.parameters.fingerprint)
        nodes, shut_out_of = {}, []
        for chunk in chunks if generation else ():
            if chunk.fingerprint != self.key.parameters.fingerprint or not chunk.spans(self.key.leaf):
                continue
            if generation and not generation.is_believed_for(chunk.period):
                continue
            if pair := next((pair for pair in chunk.nodes if pair[0] in self._path), None):
                nodes[chunk.period] = UpdateNode(chunk.period, self.slot, *pair)
            else:
                shut_out_of.append(chunk.period)
        if nodes:
            self._store([nodes[period] for period in sorted(nodes, reverse=True)], self._working)
        # Last, so that whoever sees the revocation finds the periods before it.
        if shut_out_of:
            self._home.mark_revoked(self.slot, shut_out_of)

    def take_nodes(self, node: int, vectors: Mapping[int, bytes]) -> None:
        """For vectors of one node, by period, that come with no signature. One that fails its check is junk."""
        generation = self._home.lineage.with_fingerprint(self.key.parameters.fingerprint)
        if generation is None or not self._home.holds(self.slot):
            return
        believed = sorted(filter(generation.is_believed_for, vectors), reverse=True)
        self._store([UpdateNode(period, self.slot, node, vectors[period]) for period in believed], self._holding)

    def _holding(self, batch: list[UpdateNode]) -> list[UpdateNode]:
        """If they fail as a whole, each is tried alone."""
        if self._keyring.prove_together(batch):
            return batch
        if len(batch) > 1:
            return [update for update in batch if self._holding([update])]
        self._skip([f"the node that came for period {batch[0].period} does not hold"])
        return []

    def _store(self, newest_first: list[UpdateNode], check: Check) -> None:
        lacking = set(self._home.lacking([node.period for node in newest_first], self.slot))
        wanted = [node for node in newest_first if node.period in lacking]
        if wanted and wanted[0].period > (self._home.newest() or 0):
            self._store_those_that_work([wanted.pop(0)], check)  # Not kept waiting for the older ones.
            self._note_the_clocks_lag()
        self._store_those_that_work(wanted, check)

    def _note_the_clocks_lag(self) -> None:
        lag = max(0, int(self.key.parameters.schedule.start(self._home.newest() or 0) - time.time()))
        if lag != self._home.notes.number(Note.CLOCK_LAG):
            self._home.notes.set(Note.CLOCK_LAG, lag)

    def _store_those_that_work(self, nodes: list[UpdateNode], check: Check) -> None:
        oldest_kept, by_node = self._home.holdings().oldest_kept, defaultdict(list)
        for node in nodes:
            if node.period >= oldest_kept:
                by_node[node.node].append(node)
        batches = [each[start : start + _BATCH] for each in by_node.values() for start in range(0, len(each), _BATCH)]
        if working := [node for batch in parallel_map(check, batches) for node in batch]:
            self._home.store(working)

    def _working(self, batch: list[UpdateNode]) -> list[UpdateNode]:
        working, faults = self._keyring.working(batch)
        self._skip(faults)
        return working

    def _skip(self, faults: list[str]) -> None:
        if faults:
            self._home.notes.count_junk(len(faults))
            if time.monotonic() - self._junk_said_at > _JUNK_LOG_EVERY:
                self._junk_said_at = time.monotonic()
                log.warning("skipped %s; the last: %s", counted(len(faults), "record"), faults[-1])
