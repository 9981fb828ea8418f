"""A holder's private key, with all else that a device needs."""

from dataclasses import dataclass

from keytide.reporting.errors import InputError
from keytide.runtime.forking import cached
from keytide.schemas import armor, limits
from keytide.schemas.names import Recipient
from keytide.schemas.parameters import DIMENSIONS, Parameters
from keytide.schemas.signed import Signed


@dataclass(frozen=True, repr=False)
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
    def recipients(self) -> list[Recipient]:
        return [Recipient(self.name), *(Recipient(group, is_group=True) for group in self.groups)]

    def validate(self) -> None:
        parameters = self.parameters
        self.check_signature(parameters.signing_key)
        size = parameters.capacity.bit_length() * DIMENSIONS[parameters.scheme] * 96
        if self.leaf >= parameters.capacity or [len(path) for path in self.paths] != [size] * len(self.recipients):
            raise InputError("the key does not fit its parameters")

    def to_text(self) -> bytes:
        return armor.wrap(self.KIND, self.encode())
