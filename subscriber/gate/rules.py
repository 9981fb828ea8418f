"""What a gate makes of the authority's notices. No I/O.

1. After a notice of a name and a period, that name's proofs for all earlier periods are refused, remembered ones too.
   From that period on the revoked key can make none. Until then the name's other keys are refused with it.
2. A notice that is genuine and has not opened could be of any name. So every name's earlier proofs are in doubt.
3. A notice counts only while the generation that signed it is not stolen.
4. A claim of a group ends by periods alone, since no notice can tell which anonymous member is meant.
5. A gate that has never read the notices to their end is in doubt about every name. One that has, and then loses the
   bus, goes on by periods and by what it has read.
6. A notice of a generation that has ended may never open, as for a gate that was enrolled after an erasure. Then all
   names' earlier proofs are refused. Live devices have later periods, so the gate is ready.
"""

from enum import Enum, auto

from keytide.runtime.frozen import frozen
from keytide.schemas.proofs.proof import Author
from keytide.schemas.rotation.lineage import Lineage


@frozen
class RevokedName:
    """What a notice says: `name` is revoked from `effective_period` on."""

    name: str
    effective_period: int


class Standing(Enum):
    LIVE = auto()
    REVOKED = auto()
    IN_DOUBT = auto()
    TOO_OLD = auto()
    """By rule 6."""


def counts(lineage: Lineage, signer: bytes) -> bool:
    generation = lineage.with_fingerprint(signer)
    return generation is not None and not generation.stolen


class Revocations:
    """One thread writes, and any may read."""

    def __init__(self) -> None:
        self._by_signer: dict[bytes, dict[str, int]] = {}
        self.unopened_from: int = 0
        """The latest period of a notice that has not opened, or 0."""
        self.lost_from: int = 0
        """The same, for the notices of rule 6."""
        self.has_read_all = False

    def __len__(self) -> int:
        return sum(map(len, self._by_signer.values()))

    def add(self, signer: bytes, revoked: RevokedName) -> bool:
        """Whether it is news."""
        if revoked.effective_period <= self._revoked_from(revoked.name):
            return False
        if signer not in self._by_signer:
            self._by_signer = self._by_signer | {signer: {}}
        self._by_signer[signer][revoked.name] = revoked.effective_period
        return True

    def keep_what_matters(self, lineage: Lineage, oldest_believed: int) -> None:
        self._by_signer = {
            signer: {name: period for name, period in names.items() if period > oldest_believed}
            for signer, names in self._by_signer.items()
            if counts(lineage, signer)
        }

    def _revoked_from(self, name: str) -> int:
        latest = 0
        for names in self._by_signer.values():
            latest = max(latest, names.get(name, 0))
        return latest

    def standing(self, author: Author) -> Standing:
        # Read first: a notice stops being unopened only after its names have been added.
        is_in_doubt = not self.has_read_all or author.period < self.unopened_from
        is_too_old = author.period < self.lost_from
        if author.name is None:
            return Standing.LIVE if self.has_read_all else Standing.IN_DOUBT
        if author.period < self._revoked_from(author.name):
            return Standing.REVOKED
        if is_too_old:
            return Standing.TOO_OLD
        return Standing.IN_DOUBT if is_in_doubt else Standing.LIVE
