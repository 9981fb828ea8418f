"""What a device remembers of each secret. All but `Owed` is kept by the secret's tag."""

from dataclasses import dataclass
from typing import Annotated

from keytide.runtime.forking import cached
from keytide.schemas import limits
from keytide.schemas.codec.records import Record
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.secrets.contents import Contents
from keytide.schemas.secrets.record import Id, SecretRecord, Version


@dataclass(frozen=True, repr=False)
class Taken(Record):
    """The highest record that is believed."""

    KIND = "taken-secret"
    MAX_SIZE = limits.MIB

    data: bytes

    @cached
    def record(self) -> SecretRecord:
        return SecretRecord.decode(self.data)


@dataclass(frozen=True, repr=False)
class SetAside(Taken):
    """A higher one that is genuine, and whose proof is late or early."""

    KIND = "secret-set-aside"

    mark: int
    """As it stood when the record was first read."""


@dataclass(frozen=True, repr=False)
class Held(Record):
    """The value in force. It is kept opened, so that it outlasts its period's update."""

    KIND = "held-secret"
    MAX_SIZE = limits.MIB

    numbers: tuple[int, int, Id]
    period: int
    """Whose key has opened it."""
    encoded_contents: bytes
    encoded_proof: bytes
    """Of the record that it came in."""

    @property
    def in_force(self) -> Version:
        return Version(*self.numbers)

    @cached
    def contents(self) -> Contents:
        return Contents.decode(self.encoded_contents)

    @property
    def proof(self) -> Proof:
        return Proof.decode(self.encoded_proof)


@dataclass(frozen=True)
class Looked(Record):
    KIND = "secret-look"

    mark: int = 0
    """The first period whose proofs were not late when all that there is was last read."""
    time: int = 0
    """When that was."""
    fault: str = ""
    """Why the last look did not get that far."""
    source: bytes = b""
    bookmark: bytes = b""
    """It holds for that source alone."""
    is_lacking: bool = False
    """At the last look, the source said that it had none."""
    footing: bytes = b""
    """The oldest generation that was not stolen. Under another, a thief's update may have set the mark."""


@dataclass(frozen=True)
class Owed(Record):
    """A reload that has not ended well yet, by the path of the file. It is noted before the file changes."""

    KIND = "owed-reload"

    change: Annotated[bytes, 8]
    """New with each change, so that a reload which began before one does not count for it."""
    fault: str = ""
