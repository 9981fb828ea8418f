"""Records whose last field is a signature over all the bytes before it.

Those bytes begin with the record's kind, so a signature made for one purpose serves no other.
"""

from dataclasses import field, replace
from typing import Annotated, Protocol, Self

from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas.codec.ed25519 import SIGNATURE_SIZE, SigningKey, is_signed
from keytide.schemas.codec.records import Digest, Record


@frozen(repr=False)
class Signed(Record):
    signature: Annotated[bytes, SIGNATURE_SIZE] = field(default=bytes(SIGNATURE_SIZE), kw_only=True, repr=False)

    def signed(self, key: SigningKey) -> Self:
        return replace(self, signature=key.sign(self.encode()[:-SIGNATURE_SIZE]))

    def check_signature(self, public_key: bytes) -> None:
        if not is_signed(public_key, self.signature, self.encode()[:-SIGNATURE_SIZE]):
            raise InputError(f"the {self.KIND} record has been changed: its signature does not hold")


class Issuer(Protocol):
    @property
    def fingerprint(self) -> bytes: ...
    @property
    def signing_key(self) -> bytes: ...


@frozen(repr=False)
class Statement(Signed):
    """What an authority says on the bus. The bus is trusted for nothing: believe only `verify`."""

    fingerprint: Digest

    @classmethod
    def verify(cls, data: bytes, issuer: Issuer) -> Self:
        record = cls.decode(data)
        if record.fingerprint != issuer.fingerprint:
            raise InputError(f"the {cls.KIND} record is from another authority")
        record.check_signature(issuer.signing_key)
        return record

    @classmethod
    def genuine(cls, data: bytes, issuer: Issuer) -> Self | None:
        """Like `verify`, for readers that pass over junk."""
        try:
            return cls.verify(data, issuer)
        except InputError:
            return None
