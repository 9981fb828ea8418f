"""What the registry holds on an authority's generations. It is one row, and absent until the first rotation."""

from dataclasses import replace
from functools import lru_cache
from typing import Self

from keytide.runtime.forking import cached
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.journal import Completed, Entry, Linked, Retired, Rotated
from keytide.schemas.codec.records import Record
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.rotation.links import Link, Retirement

ROW = b"all"


@frozen(repr=False)
class _Stored(Record):
    KIND = "generations"
    MAX_SIZE = 4 * limits.MIB

    later: tuple[bytes, ...] = ()
    """The parameters of every generation after the first."""
    records: tuple[bytes, ...] = ()
    completed: int = 1
    """The newest generation whose handovers are all on the bus."""
    owed: int = 0
    signs_through: tuple[tuple[int, int], ...] = ()
    """For each retired generation, the last revision of the journal that its signature counts for."""


@frozen
class Generations:
    base: Parameters
    stored: _Stored = _Stored()

    @cached
    def parameters(self) -> list[Parameters]:
        """Of all of them, the last perhaps without a link yet."""
        return [self.base, *map(Parameters.decode, self.stored.later)]

    @cached
    def lineage(self) -> Lineage:
        """A thief may have offered other links, so it trusts its own up to the last that answers a theft."""
        lineage = Lineage(self.base).with_own(self.stored.records)
        stolen = sum(each.stolen for each in lineage.generations)
        return replace(lineage, trusted=tuple(link.parameters.fingerprint for link in lineage.links[:stolen]))

    @property
    def sound(self) -> list[Parameters]:
        """Those that are not stolen."""
        return self.parameters[sum(each.stolen for each in self.lineage.generations) :]

    @property
    def newest(self) -> Parameters:
        return self.parameters[-1]

    @property
    def is_linked(self) -> bool:
        return self.lineage.newest.number == self.newest.generation

    @property
    def completed(self) -> int:
        return self.stored.completed

    @property
    def is_complete(self) -> bool:
        return self.completed == self.newest.generation

    def may_sign(self, parameters: Parameters, revision: int) -> bool:
        """Whoever steals a key later must not be able to add to the journal with it."""
        return revision <= dict(self.stored.signs_through).get(parameters.generation, revision)

    def after(self, entry: Entry, revision: int) -> Self:
        stored, retired = self.stored, list[int]()
        match entry:
            case Rotated() if entry.parameters not in stored.later:
                stored = replace(stored, later=(*stored.later, entry.parameters), owed=entry.holders)
            case Linked() if entry.link not in stored.records:
                link = Link.decode(entry.link)
                stored = replace(stored, records=(*stored.records, entry.link))
                retired = list(range(1, link.parameters.generation)) if link.stolen else []
            case Retired():
                stored = replace(stored, records=(*stored.records, entry.retirement))
                retired = [Retirement.decode(entry.retirement).generation]
            case Completed():
                stored = replace(stored, completed=entry.generation)
        signs_through = dict.fromkeys(retired, revision) | dict(stored.signs_through)
        return replace(self, stored=replace(stored, signs_through=tuple(sorted(signs_through.items()))))


@lru_cache(8)
def read_generations(base: Parameters, row: bytes | None) -> Generations:
    """Cached, since every link is checked again."""
    return Generations(base, _Stored.decode(row) if row else _Stored())
