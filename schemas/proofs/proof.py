"""A proof that the key of a name, of some groups, or of both has signed something in one period."""

from dataclasses import field
from enum import StrEnum
from typing import Annotated, Protocol, Self

from keytide.reporting.errors import InputError
from keytide.reporting.text import in_full
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec import armor
from keytide.schemas.codec.records import Digest, Record, kind_of
from keytide.schemas.names import Recipient, canonical
from keytide.schemas.parameters import DIMENSIONS

_RESPONSE_SIZES = [96 * dimension for dimension in DIMENSIONS.values()]


class Purpose(StrEnum):
    """A proof that was made for one of these holds for no other."""

    MESSAGE = "message"
    FILE = "file"
    TOKEN = "token"
    POST = "post"
    SECRET = "secret"


@frozen
class Author:
    """Who has signed, as a proof that was checked shows it.

    Attributes:
        name: In canonical form, or None if the proof is anonymous.
        groups: Those that it has proven to be in, in canonical form.
        period: The period in which its key was live.
    """

    name: str | None
    groups: tuple[str, ...]
    period: int

    def __str__(self) -> str:
        groups = " and ".join(map(in_full, self.groups))
        if self.name is None:
            return f"a member of {groups}"
        return in_full(self.name) + (f", a member of {groups}" if groups else "")


def claims_of(name: str | None, groups: tuple[str, ...]) -> list[Recipient]:
    """In the order of a proof's responses."""
    named = [] if name is None else [Recipient(name)]
    return named + [Recipient(group, is_group=True) for group in groups]


@frozen
class Proof(Record):
    """Nothing in it is true until it has been checked. A signer can make many for one text."""

    KIND = "proof"
    MAX_SIZE = limits.PROOF_SIZE

    authority: Annotated[bytes, 8]
    fingerprint: Digest
    """Of the generation."""
    period: int
    name: str | None
    groups: tuple[str, ...]
    challenge: Annotated[bytes, 16] = field(repr=False)
    responses: tuple[bytes, ...] = field(repr=False)

    @property
    def claims(self) -> list[Recipient]:
        return claims_of(self.name, self.groups)

    @property
    def claimed_author(self) -> Author:
        return Author(self.name, self.groups, self.period)

    def validate(self) -> None:
        count, sizes = len(self.claims), [len(response) for response in self.responses]
        if not 1 <= count <= limits.CLAIMS or not any(sizes == [size] * count for size in _RESPONSE_SIZES):
            raise InputError(f"the proof is damaged: it must have 1 to {limits.CLAIMS} claims, and a vector for each")
        if self.period > limits.LAST_SECOND:
            raise InputError("the proof is damaged: it has no valid period")
        is_canonical = all(canonical(claim.name) == claim.name for claim in self.claims)
        if not is_canonical or list(self.groups) != sorted(set(self.groups)):
            raise InputError("the proof is damaged: its name and groups are not in canonical form")

    def to_text(self) -> bytes:
        return armor.wrap(self.KIND, self.encode())

    @classmethod
    def from_text(cls, text: bytes) -> Self:
        """The bare record will do too."""
        return cls.decode(text if kind_of(text) else armor.unwrap(text))


@frozen
class Unchecked:
    """The proof in a message, and the digest that it must hold for."""

    proof: Proof
    digest: bytes


class Prover(Protocol):
    """A holder's keys of one period, ready to sign."""

    @property
    def blank(self) -> Proof:
        """What its proofs look like, with zeros for the challenge and the responses."""
        ...

    def prove(self, purpose: Purpose, digest: bytes) -> Proof: ...


class NameSigner(Protocol):
    """What a sender needs of `keytide.subscriber.Signer`."""

    def prover(self, begun: int = 0) -> Prover:
        """For the current period, which is `begun` at the least. It may wait for that period's update."""
        ...

    def as_member_of(self, group: str) -> "NameSigner":
        """The same holder, as an anonymous member of that group."""
        ...
