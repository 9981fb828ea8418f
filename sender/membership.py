"""Shows a relay that takes mail from members only that a member is posting, and not which."""

import asyncio

from keytide.bus.base import DeniedError
from keytide.reporting.errors import InputError, UnavailableError
from keytide.reporting.text import quoted
from keytide.schemas.names import canonical
from keytide.schemas.proofs.proof import NameSigner, Purpose
from keytide.schemas.proofs.token import to_header


class NoMemberError(DeniedError):
    """The relay asks for a member, and the sender has no home."""


class Membership:
    def __init__(self, member: NameSigner | None = None, only_group: str | None = None) -> None:
        self._member, self._only_group = member, None if only_group is None else canonical(only_group)
        self.last_signer: NameSigner | None = None
        self.begun = 0
        """The newest period that the bus has shown."""

    @property
    def has_a_member(self) -> bool:
        return self._member is not None or self.last_signer is not None

    def _prove(self, group: str, digest: bytes) -> str:
        member, asks = self._member or self.last_signer, f"the relay takes mail only from members of {quoted(group)}"
        if self._only_group not in (None, group):
            raise DeniedError(f"{asks}, and only {quoted(self._only_group or '')} may be proven to it")
        if member is None:
            raise NoMemberError(f"{asks}; send it with --home, from the home of a member")
        try:
            return to_header(member.as_member_of(group).prover(self.begun).prove(Purpose.POST, digest))
        except (InputError, UnavailableError) as error:
            raise DeniedError(f"{asks}, and {error}") from None

    async def __call__(self, group: str, digest: bytes) -> str:
        """The header's value, for one post."""
        return await asyncio.to_thread(self._prove, group, digest)
