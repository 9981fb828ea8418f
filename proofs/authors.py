"""The names and groups that someone takes signed things from."""

from collections.abc import Iterable
from typing import Self

from keytide.reporting.errors import InputError, ProofError
from keytide.runtime.frozen import frozen
from keytide.schemas.names import canonical, several
from keytide.schemas.proofs.proof import Author

Names = str | Iterable[str] | None


@frozen
class Authors:
    """Any one of them will do. With none listed, so will anyone."""

    names: frozenset[str] = frozenset()
    groups: frozenset[str] = frozenset()

    @classmethod
    def of(cls, names: Names, groups: Names) -> Self:
        """A list that has come out empty must not let everyone in."""
        authors = cls(frozenset(map(canonical, several(names))), frozenset(map(canonical, several(groups))))
        if not authors and (names, groups) != (None, None):
            raise InputError("an author is required, but no name or group is listed")
        return authors

    def __bool__(self) -> bool:
        return bool(self.names or self.groups)

    def lists(self, author: Author) -> bool:
        return author.name in self.names or not self.groups.isdisjoint(author.groups)

    def require(self, author: Author) -> None:
        if self and not self.lists(author):
            hint = "; a group counts only if the signer names it with --as-group" if self.groups else ""
            raise ProofError(f"the proof's claim is {author}, which is not among the required names or groups{hint}")
