"""The public parameters: all that a sender needs, and the root of a subscriber's trust."""

import hashlib
from dataclasses import field
from typing import Annotated, Self

from keytide.reporting.errors import InputError, about
from keytide.runtime.forking import cached
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec import armor
from keytide.schemas.codec.records import PublicKey
from keytide.schemas.codec.statements import Signed
from keytide.schemas.names import Recipient
from keytide.schemas.periods import Schedule
from keytide.storage.files import read_limited
from keytide.storage.streams import StrPath

DIMENSIONS = {"sxdh": 6, "dlin": 9}
COMMON_MAILBOX = 0


@frozen
class Layout:
    """Each partition of the update topic carries one contiguous range of leaves."""

    capacity: int
    partitions: int

    def leaves(self, partition: int) -> range:
        size, extra = divmod(self.capacity, self.partitions)
        start = partition * size + min(partition, extra)
        return range(start, start + size + (partition < extra))

    def partition_of(self, leaf: int) -> int:
        size, extra = divmod(self.capacity, self.partitions)
        return max(leaf // (size + 1), (leaf - extra) // size)

    def leaf(self, serial: int) -> int:
        """Round-robin over the partitions and in order within one, so a batch stays close together."""
        index, partition = divmod(serial, self.partitions)
        return self.leaves(partition)[index]

    def serial(self, leaf: int) -> int:
        """How many leaves were dealt before this one. Of two keys, the one with the higher serial is the newer."""
        partition = self.partition_of(leaf)
        return (leaf - self.leaves(partition).start) * self.partitions + partition


def check_shape(scheme: str, capacity: int, partitions: int, period_length: int) -> None:
    if scheme not in DIMENSIONS:
        raise InputError("the scheme must be sxdh or dlin")
    if not 1 <= capacity <= limits.CAPACITY:
        raise InputError(f"the capacity must be between 1 and {limits.CAPACITY}")
    if not 1 <= partitions <= min(capacity, limits.PARTITIONS):
        raise InputError(f"there must be between 1 and {min(capacity, limits.PARTITIONS)} partitions")
    if not 1 <= period_length <= limits.PERIOD_LENGTH:
        raise InputError("the period length must be between 1s and 366d")


def check_mailboxes(count: int) -> None:
    if not 0 <= count <= limits.MAILBOXES:
        raise InputError(f"there can be at most {limits.MAILBOXES} mailboxes")


@frozen
class Parameters(Signed):
    """Signed by its own key. That proves no origin, but a sender would never notice a changed byte otherwise."""

    KIND = "parameters"
    MAX_SIZE = limits.PARAMETERS_SIZE
    ADDED_IN_2 = ("mailboxes", "root", "descent")

    scheme: str
    capacity: int
    partitions: int
    period_length: int
    first_period: int
    gt_alpha: Annotated[bytes, 576] = field(repr=False)
    bases: bytes = field(repr=False)
    signing_key: PublicKey
    command_key: PublicKey
    mailboxes: int = 0
    root: PublicKey | None = None
    """An offline key, without whose signature no link from this generation counts."""
    descent: tuple[Annotated[bytes, 8], int] | None = None
    """In a later generation, the ID that it takes over from the first, and its own number."""

    def validate(self) -> None:
        self.check_signature(self.signing_key)
        check_shape(self.scheme, self.capacity, self.partitions, self.period_length)
        if self.capacity.bit_count() != 1:
            raise InputError("the capacity is not a power of two")
        check_mailboxes(self.mailboxes)
        if self.descent and not 1 < self.generation <= limits.GENERATIONS:
            raise InputError("the parameters have no valid generation")

    @classmethod
    def load(cls, path: StrPath) -> Self:
        with about(path):
            return cls.decode(armor.unwrap(read_limited(path)))

    def to_text(self) -> bytes:
        return armor.wrap(self.KIND, self.encode())

    @cached
    def fingerprint(self) -> bytes:
        return hashlib.sha256(self.encode()).digest()

    @property
    def id(self) -> str:
        """The authority's, in every generation. Short enough for topic names and for people."""
        return (self.descent[0] if self.descent else self.fingerprint[:8]).hex()

    @property
    def generation(self) -> int:
        return self.descent[1] if self.descent else 1

    @property
    def generation_id(self) -> str:
        return self.fingerprint[:8].hex()

    def mailbox(self, recipient: Recipient) -> int:
        """The partition of the message topic. Groups share the common one."""
        if recipient.is_group or not self.mailboxes:
            return COMMON_MAILBOX
        digest = hashlib.sha256(b"keytide/1/mailbox" + bytes.fromhex(self.id) + recipient.name.encode()).digest()
        return 1 + int.from_bytes(digest[:8]) % self.mailboxes

    @cached
    def schedule(self) -> Schedule:
        return Schedule(self.period_length)

    @cached
    def layout(self) -> Layout:
        return Layout(self.capacity, self.partitions)
