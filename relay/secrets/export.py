"""Secrets for a bundle or a static site: the highest genuine record of each tag."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

from keytide.bus.blocking import BlockingBus
from keytide.relay.secrets.index import SecretIndex, State
from keytide.schemas import site
from keytide.schemas.rotation.lineage import Lineage

log = logging.getLogger("keytide.site")


def _warn_of_a_denial(index: SecretIndex) -> None:
    log.warning("if this authority has secrets, they are not exported: %s", index.denial)


class BundleSecrets:
    def __init__(self, source: BlockingBus, lineage: Lineage) -> None:
        self._source, self._index = source, SecretIndex(source.bus, lambda: lineage)

    def periods(self) -> set[int]:
        self._source.run(self._index.read_to_the_end())
        return self._index.periods

    def records(self) -> Iterator[bytes]:
        self._source.run(self._index.read_to_the_end())
        if self._index.state is State.DENIED:
            _warn_of_a_denial(self._index)
        for entry in sorted(self._index.entries.values(), key=lambda each: each.offset):
            yield self._source.run(self._index.data_of(entry))


class SiteSecrets:
    """Keeps the site's folder of secrets the same as the index."""

    def __init__(self, directory: Path, index: SecretIndex, put: Callable[[str, bytes], None]) -> None:
        self._directory, self._index, self._put = directory, index, put
        self._written: dict[bytes, bytes] | None = None
        self._was_denied = False

    @property
    def periods(self) -> set[int]:
        """Their updates stay in the site, however old they are."""
        return self._index.periods

    async def catch_up(self) -> None:
        """If the topic may not be read, the files go. Beside fresh updates, they would pass for the newest."""
        await self._index.read_to_the_end()
        if self._index.state is State.DENIED and not self._was_denied:
            _warn_of_a_denial(self._index)
        self._was_denied = self._index.state is State.DENIED
        entries, written = self._index.entries, self._written or {}
        for tag, entry in list(entries.items()):
            if written.get(tag) != entry.digest:
                await asyncio.to_thread(self._put, site.secret_path(tag), await self._index.data_of(entry))
        if self._written is None or not written.keys() <= entries.keys():
            wanted = {self._directory / site.secret_path(tag) for tag in entries}
            for path in set((self._directory / site.SECRETS).glob("*.secret")) - wanted:
                path.unlink()
        self._written = {tag: entry.digest for tag, entry in entries.items()}
