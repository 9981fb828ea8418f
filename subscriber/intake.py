"""Takes chunks from anywhere, believes only those that check out, and keeps the one node that fits the key."""

import logging
import time
from collections.abc import Iterable

from keytide.schemas.chunk import Chunk
from keytide.schemas.errors import InputError
from keytide.schemas.text import counted
from keytide.subscriber.home import UpdateNode
from keytide.subscriber.keyring import Keyring

log = logging.getLogger("keytide.subscriber")

_JUNK_LOG_EVERY = 60


class Intake:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._home = keyring.home
        self.leaf = keyring.home.current.leaf
        self._path = set(keyring.tree.path(self.leaf))
        self._junk_said_at = float("-inf")

    def take(self, values: Iterable[bytes]) -> None:
        chunks, faults = [], []
        for value in values:
            try:
                chunks.append(Chunk.verify(value, self._keyring.parameters))
            except InputError as error:
                faults.append(str(error))
        self._skip(faults)
        self.take_verified(chunks)

    def take_verified(self, chunks: Iterable[Chunk]) -> None:
        mine = {chunk.period: chunk for chunk in chunks if chunk.spans(self.leaf)}
        newest = self._home.newest() or 0
        found, faults = [], []
        for period in sorted(mine, reverse=True):
            if self._home.is_settled(period, self.leaf):
                continue
            pair = next((pair for pair in mine[period].nodes if pair[0] in self._path), None)
            if pair is None:
                self._home.mark_revoked(self.leaf, period)
                continue
            node = UpdateNode(period, self.leaf, *pair)
            try:
                self._keyring.prove(node)
            except InputError as error:
                faults.append(str(error))
                continue
            if period > newest:  # Not kept waiting for the older ones.
                self._home.store([node])
                newest = period
            else:
                found.append(node)
        if found:
            self._home.store(found)
        self._skip(faults)

    def _skip(self, faults: list[str]) -> None:
        if faults:
            self._home.count_junk(len(faults))
            if time.monotonic() - self._junk_said_at > _JUNK_LOG_EVERY:
                self._junk_said_at = time.monotonic()
                log.warning("skipped %s; the last: %s", counted(len(faults), "record"), faults[-1])
