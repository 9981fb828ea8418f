"""The records that lead from one generation to the next, and that end an old one."""

from dataclasses import field, replace
from typing import Annotated, Self

from keytide.reporting.errors import InputError
from keytide.runtime.forking import cached
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.ed25519 import SIGNATURE_SIZE, SigningKey, is_signed
from keytide.schemas.codec.records import Digest, Record
from keytide.schemas.codec.statements import Statement
from keytide.schemas.parameters import Parameters

Signature = Annotated[bytes, SIGNATURE_SIZE]


@frozen
class Link(Record):
    KIND = "link"

    previous: Digest
    """The fingerprint of the generation that it leads from."""
    encoded_parameters: bytes = field(repr=False)
    first_period: int
    stolen: bool
    """The master keys of all earlier generations are stolen. They are retired from `first_period`."""
    by_old: Signature | None = field(default=None, repr=False)
    by_new: Signature | None = field(default=None, repr=False)
    by_root: Signature | None = field(default=None, repr=False)

    @cached
    def parameters(self) -> Parameters:
        return Parameters.decode(self.encoded_parameters)

    @property
    def signed_bytes(self) -> bytes:
        return replace(self, by_old=None, by_new=None, by_root=None).encode()

    def signed(self, old: SigningKey, new: SigningKey, root: SigningKey | None) -> Self:
        data = self.signed_bytes
        return replace(self, by_old=old.sign(data), by_new=new.sign(data), by_root=root.sign(data) if root else None)

    def validate(self) -> None:
        if not self.parameters.first_period <= self.first_period <= limits.LAST_SECOND:
            raise InputError("the link has no valid first period")

    def leads_from(self, old: Parameters) -> bool:
        try:
            self.check(old)
        except InputError:
            return False
        return True

    def check(self, old: Parameters) -> None:
        new, data = self.parameters, self.signed_bytes
        if self.previous != old.fingerprint or new.generation != old.generation + 1:
            raise InputError(f"the link does not lead from generation {old.generation} to the next")
        if (new.id, new.period_length, new.partitions) != (old.id, old.period_length, old.partitions):
            raise InputError("the link changes the authority's id, period length or partitions")
        for key, signature in ((old.signing_key, self.by_old), (new.signing_key, self.by_new)):
            if not is_signed(key, signature or b"", data):
                raise InputError("the link has been changed: it is not signed by both generations")
        if old.root and (new.root is None or not is_signed(old.root, self.by_root or b"", data)):
            raise InputError("the link lacks the signature of the pinned root, or drops the root")


@frozen
class Retirement(Statement):
    """Counts only if a later generation has signed it."""

    KIND = "retirement"

    generation: int
    from_period: int
    erased: bool


@frozen
class Trust(Record):
    """A user's own choice between two links. It is kept in a file, and never taken from a bus."""

    KIND = "trust"

    fingerprint: Digest
