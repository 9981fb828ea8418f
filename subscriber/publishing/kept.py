"""What a publisher's home keeps of each secret, by its tag."""

from dataclasses import dataclass
from typing import NamedTuple

from keytide.runtime.forking import cached
from keytide.schemas import limits
from keytide.schemas.codec.records import Record
from keytide.schemas.names import Recipient
from keytide.schemas.secrets.contents import Contents
from keytide.schemas.secrets.record import Id, Version


class Value(NamedTuple):
    version: Version
    period: int
    """From which it takes effect."""
    set_at: int
    is_out: bool
    """The bus has acknowledged a record with it."""
    encoded_contents: bytes
    generation: bytes
    """The fingerprint of the one that it was set under."""

    @property
    def contents(self) -> Contents:
        return Contents.decode(self.encoded_contents)

    def __repr__(self) -> str:
        return f"Value({self.version}, from period {self.period})"


class Origin(NamedTuple):
    """Where later values come from, if they come by themselves."""

    files: tuple[tuple[str, bytes], ...] = ()
    """The part's name, and the path."""
    random_size: int = 0
    is_binary: bool = False
    every: int = 0


class Rival(NamedTuple):
    """A higher version that has been seen, and that this home has not set."""

    version: Version
    generation: bytes


class Publication(NamedTuple):
    """The last record that the bus has acknowledged."""

    period: int
    digest: bytes
    generations: tuple[bytes, ...]
    """The fingerprints of the proof's, and of each value's."""


@dataclass(frozen=True, repr=False)
class Kept(Record):
    KIND = "published-secret"
    MAX_SIZE = 4 * limits.MIB

    name: str
    whom: tuple[str, bool]
    rows: tuple[tuple[tuple[int, int, Id], int, int, bool, bytes, bytes], ...] = ()
    origin_row: tuple[tuple[tuple[str, bytes], ...], int, bool, int] = Origin()
    serial: int = 0
    publication_row: tuple[int, bytes, tuple[bytes, ...]] | None = None
    rival_row: tuple[tuple[int, int, Id], bytes] | None = None
    fault: str = ""
    """Why a file that it follows cannot be read."""

    @property
    def recipient(self) -> Recipient:
        return Recipient(self.whom[0], is_group=self.whom[1])

    @cached
    def values(self) -> list[Value]:
        """By version, oldest first."""
        return [Value(Version(*row[0]), row[1], row[2], row[3], row[4], row[5]) for row in self.rows]

    @property
    def origin(self) -> Origin:
        return Origin(*self.origin_row)

    @property
    def publication(self) -> Publication | None:
        return Publication(*self.publication_row) if self.publication_row else None

    @property
    def rival(self) -> Rival | None:
        return Rival(Version(*self.rival_row[0]), self.rival_row[1]) if self.rival_row else None


@dataclass(frozen=True)
class Failure(Record):
    """Why the last try at publishing by itself has failed. There is one for the whole home."""

    KIND = "publishing-failure"

    text: str
