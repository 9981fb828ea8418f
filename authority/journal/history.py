"""Works out the one true history from the journal pages on the bus, and where the registry departs from it.

Anyone who can write to the topic can repeat a page or put it out of order, and two copies of a registry may each
have written a page for the same revision. The first page on the bus wins.
"""

from enum import Enum, auto
from itertools import accumulate

from keytide.authority.journal.ledger import Ledger
from keytide.runtime.frozen import frozen
from keytide.schemas.authority.journal import JournalPage, chain


class Fit(Enum):
    CONTINUES = auto()
    """It follows from the history so far, and agrees with it wherever they overlap."""
    LOST_A_RACE = auto()
    """It is from a copy of the registry that was second on the bus. Nothing in it was acknowledged."""
    FOLLOWS_A_GAP = auto()
    """The entries before it are not known."""


@frozen
class _Step:
    revision: int
    entry: bytes
    digest: bytes


def _steps_from(start: bytes | None, page: JournalPage, entries: tuple[bytes, ...]) -> list[_Step] | None:
    """The page's entries as they follow from a digest, or None if they do not."""
    if start is None:
        return None
    _, *digests = accumulate(entries, chain, initial=start)
    if digests[-1:] != [page.digest]:
        return None
    return [_Step(*step) for step in zip(range(page.first, page.last + 1), entries, digests, strict=True)]


class History:
    """The registry's own entries up to `shared`, and after them `entries`, which only the bus has."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.shared = 0
        self._bus_only: list[_Step] = []
        self._losers: set[bytes] = set()
        self._highest_after_a_gap = 0

    @property
    def entries(self) -> list[bytes]:
        return [step.entry for step in self._bus_only]

    @property
    def last_revision(self) -> int:
        return self.shared + len(self._bus_only)

    @property
    def has_gap(self) -> bool:
        """The bus shows revisions that cannot be reached from what is known."""
        return self._highest_after_a_gap > self.last_revision

    def _digest(self, revision: int) -> bytes | None:
        # Until the two part, the registry can also vouch for pages that the bus has lost.
        if revision <= self.shared or not self._bus_only:
            return self._ledger.digest(revision)
        return self._bus_only[revision - self.shared - 1].digest if revision <= self.last_revision else None

    def _fit(self, page: JournalPage, entries: tuple[bytes, ...], steps: list[_Step] | None) -> Fit:
        if steps is None:
            follows_a_loser = any(_steps_from(loser, page, entries) for loser in self._losers)
            return Fit.LOST_A_RACE if follows_a_loser else Fit.FOLLOWS_A_GAP
        # A digest covers all before it, so the last revision that both have decides.
        overlap = [step for step in steps if step.revision <= self.last_revision]
        if overlap and overlap[-1].digest != self._digest(overlap[-1].revision):
            return Fit.LOST_A_RACE
        return Fit.CONTINUES

    def _extend(self, step: _Step) -> None:
        if not self._bus_only and self._ledger.digest(step.revision) == step.digest:
            self.shared = step.revision
            return
        if not self._bus_only:
            self.shared = step.revision - 1  # The step follows from the registry's digest of that revision.
        self._bus_only.append(step)

    def add(self, page: JournalPage, entries: tuple[bytes, ...]) -> Fit:
        steps = _steps_from(self._digest(page.first - 1), page, entries)
        match fit := self._fit(page, entries, steps):
            case Fit.CONTINUES:
                for step in steps or ():
                    if step.revision > self.last_revision:
                        self._extend(step)
            case Fit.LOST_A_RACE:
                self._losers.add(page.digest)
            case Fit.FOLLOWS_A_GAP:
                self._highest_after_a_gap = max(self._highest_after_a_gap, page.last)
        return fit
