"""Follows the links for a reader that has no home, and decides what "I could not find out" means for it.

An authority that has never rotated may have no links topic, and its readers no right to one. They go on, with a
warning. Once anything shows that it has rotated, a reader that cannot see the links stops.
"""

import logging

from keytide.bus.base import Unknown
from keytide.bus.rotation.feed import RotationFeed
from keytide.reporting.errors import UnavailableError
from keytide.schemas.rotation.lineage import Lineage


def describe_blindness(unknown: Unknown) -> str:
    return f"a rotation would go unnoticed, even after a theft, since the links cannot be read: {unknown.reason}"


class LinkReader:
    def __init__(self, feed: RotationFeed, log: logging.Logger) -> None:
        self._feed, self._log = feed, log
        self._warned: set[str] = set()
        self._last: tuple[list[bytes], Lineage] | None = None
        self.unknown: Unknown | None = None
        """Why the last look showed no links, if it could not have."""
        self.offered: list[bytes] = []

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self._log.warning("%s", text)

    async def follow(self, known: Lineage, trust: str | None = None) -> Lineage:
        """Raises `UnavailableError` if the links cannot be read, and the authority is known to have rotated."""
        answer = await self._feed.records()
        self.unknown = answer if isinstance(answer, Unknown) else None
        if isinstance(answer, Unknown):
            if known.newest.number > 1:
                raise UnavailableError(f"this authority rotates, and its links cannot be read: {answer.reason}")
            if not answer.is_usual:
                self._warn_once(describe_blindness(answer))
            return known
        if trust is None and self._last == (answer, known):
            return known
        lineage = known.extended(answer, trust)
        for warning in lineage.overruled(answer):
            self._warn_once(warning)
        self._last, self.offered = (answer, lineage), answer
        return lineage

    def met_a_stranger(self) -> None:
        """For a record of a generation that is not known. Where the links can be read, it is only junk."""
        if self.unknown:
            raise UnavailableError(
                f"the bus has records of a generation that is not known here, and the links cannot be read: "
                f"{self.unknown.reason}"
            )
