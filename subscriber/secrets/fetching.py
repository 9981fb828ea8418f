"""Asks the home's bus, relay or site for the secrets that it wants."""

import asyncio
import hashlib
import random
import time

from keytide.bus.opening import open_secrets
from keytide.bus.secrets import Look, SecretHost
from keytide.reporting.errors import KeytideError, explain
from keytide.subscriber.home.turns import in_turn
from keytide.subscriber.secrets.vault import Interests, Offers, Vault

TURN = "secrets"
_WAIT = 10
_SHORTEST, _LONGEST = 0.5, 60
"""Seconds between two looks. A value is set at least two minutes ahead, so it comes before it takes effect."""
_GROWTH = 0.25
_FALSE = (
    "the record on offer is damaged, is not the publisher's, or is of a generation that is stolen or not known here"
)


class Fetcher:
    def __init__(self, vault: Vault) -> None:
        self._vault, self._home = vault, vault.home
        self._host: tuple[str, SecretHost] | None = None
        self._bookmarks: dict[tuple[bytes, bytes], bytes] = {}
        """By source and tag. The store has them too, but less often."""
        self._unsettled_at, self._was_well = time.monotonic(), False
        self._was_answered = False
        self.has_waited = False
        """Whether the last look would have seen anything that came while it lasted."""

    async def _open(self) -> SecretHost:
        address = self._home.bus
        if self._host is None or self._host[0] != address:
            await self.close()
            self._host = (address, open_secrets(address, self._vault.keyring.parameters, self._home.path))
        return self._host[1]

    def _source(self, offers: Offers) -> bytes:
        """A record that was passed over may count under other links, or once the store has lost a higher one."""
        held = [tag + bytes([bool(each.record)]) for tag, each in sorted(offers.standings.items())]
        parts = [self._home.bus.encode(errors="replace"), *self._home.lineage.records, *held]
        return hashlib.sha256(b"".join(parts)).digest()

    async def _read(self, offers: Offers, wait: float) -> Look:
        source, bookmarks = self._source(offers), {}
        for tag, standing in offers.standings.items():
            stored = standing.looked.bookmark if standing.looked.source == source else b""
            bookmarks[tag] = self._bookmarks.get((source, tag), stored)
        try:
            host = await self._open()
            look = await host.read(bookmarks, lambda values: asyncio.to_thread(offers.take, values), wait)
        except KeytideError as error:
            return Look(unknown=dict.fromkeys(bookmarks, explain(error)))
        if host.is_a_log:
            self.has_waited = bool(look.bookmarks)
        else:  # A log holds anyone's junk beside the true record. A file has only the one.
            for tag in [tag for tag in look.bookmarks if offers.has_met_a_false_one(tag)]:
                del look.bookmarks[tag]
                look.unknown[tag] = _FALSE
        return look

    async def look(self, interests: Interests, wait: float = 0) -> Look:
        self.has_waited, lineage = False, self._home.lineage
        offers = Offers(self._vault, interests)
        look = await self._read(offers, wait)
        source = self._source(offers) if self._home.lineage == lineage else b""
        for tag, bookmark in look.bookmarks.items():
            offers.read_whole(tag, source, bookmark)
        for tag, fault in (look.lacking | look.unknown).items():
            offers.failed(tag, fault, is_lacking=tag in look.lacking)
        async with in_turn(TURN, self._home.path):
            offers.store()
        self._bookmarks = {(source, tag): bookmark for tag, bookmark in look.bookmarks.items()}
        is_well, self._was_answered = len(look.bookmarks) == len(interests), not look.unknown
        if is_well != self._was_well:
            self._unsettled_at, self._was_well = time.monotonic(), is_well
        return look

    async def wait_for_news(self, interests: Interests) -> Look:
        return await self.look(interests, _WAIT if self.has_waited else 0)

    def pause(self) -> float:
        """Short after a start or a fault, and then longer and longer. The jitter keeps a fleet from asking in step."""
        if self._home.choices.is_metered and not self.has_waited:
            return self._vault.schedule.length * (2 if self._was_answered else 0.25)  # A new key ends it.
        longest = min(_LONGEST, self._vault.schedule.length / 2)
        grown = (time.monotonic() - self._unsettled_at) * _GROWTH
        return 0 if self.has_waited else min(longest, max(_SHORTEST, grown)) * random.uniform(0.75, 1)

    async def close(self) -> None:
        host, self._host = self._host, None
        if host:
            await host[1].close()
