"""A holder's private key, with all else that a device needs."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Self

from keytide.reporting.errors import InputError
from keytide.runtime.forking import cached
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec import armor
from keytide.schemas.codec.statements import Signed
from keytide.schemas.names import Recipient
from keytide.schemas.parameters import DIMENSIONS, Parameters
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.slots import slot_of


def _path_size(parameters: Parameters) -> int:
    return parameters.capacity.bit_length() * DIMENSIONS[parameters.scheme] * 96


def key_size(parameters: Parameters, groups: Sequence[str]) -> int:
    """At most, for one generation's key and the link that comes with it."""
    return (1 + len(groups)) * _path_size(parameters) + limits.PARAMETERS_SIZE


@frozen(repr=False)
class KeyFile(Signed):
    """Signed, so that damage shows at once and not months later, when a node is first used."""

    KIND = "key"
    MAX_SIZE = limits.KEY_FILE_SIZE

    encoded_parameters: bytes
    bus: str
    leaf: int
    issued_period: int
    name: str
    groups: tuple[str, ...]
    paths: tuple[bytes, ...]
    """For the name and then each group, the G2 vectors of the leaf's path, root first."""

    @cached
    def parameters(self) -> Parameters:
        return Parameters.decode(self.encoded_parameters)

    @property
    def slot(self) -> int:
        return slot_of(self.parameters.generation, self.leaf)

    @property
    def leaf_vector(self) -> bytes:
        """The name's vector for the leaf itself, which no other holder has."""
        return self.paths[0][-DIMENSIONS[self.parameters.scheme] * 96 :]

    @property
    def recipients(self) -> list[Recipient]:
        return [Recipient(self.name), *(Recipient(group, is_group=True) for group in self.groups)]

    def validate(self) -> None:
        parameters = self.parameters
        self.check_signature(parameters.signing_key)
        size = _path_size(parameters)
        if self.leaf >= parameters.capacity or [len(path) for path in self.paths] != [size] * len(self.recipients):
            raise InputError("the key does not fit its parameters")

    def to_text(self) -> bytes:
        return armor.wrap(self.KIND, self.encode())


@frozen(repr=False)
class KeySet:
    """What a key file holds: one holder's key in each of its generations, oldest first, and their links."""

    keys: tuple[KeyFile, ...]
    lineage: Lineage

    def to_text(self) -> bytes:
        """The first release reads only the first block."""
        keys = b"".join(key.to_text() for key in self.keys)
        return keys + (self.lineage.to_text() if self.lineage.links else b"")

    @classmethod
    def from_text(cls, text: bytes) -> Self:
        blocks = armor.unwrap_all(text)
        keys = tuple(KeyFile.decode(data) for kind, data in blocks if kind == KeyFile.KIND or data is blocks[0][1])
        rest = [(kind, data) for kind, data in blocks if kind != KeyFile.KIND]
        lineage = Lineage.from_blocks(rest) if rest else Lineage(keys[0].parameters)
        if not all(lineage.with_fingerprint(key.parameters.fingerprint) and key.name == keys[0].name for key in keys):
            raise InputError("it holds keys of different names or authorities")
        if any(a.parameters.generation >= b.parameters.generation for a, b in pairwise(keys)):
            raise InputError("it holds more than one key of a generation")
        return cls(keys, lineage)
