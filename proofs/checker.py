"""Checks proofs with the public parameters and nothing else."""

import time
from collections.abc import Callable
from functools import partial
from typing import BinaryIO, Self

from keytide.proofs.authors import Authors, Names
from keytide.proofs.examining import file_digest, require_timely, require_true
from keytide.proofs.rules import oldest_believed
from keytide.proofs.tokens import TokenPolicy, bare_token
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import to_length
from keytide.schemas.proofs.proof import Author, Proof, Purpose
from keytide.schemas.rotation.lineage import Lineage
from keytide.scheme.kem import Kems
from keytide.storage.streams import StrPath


class Checker:
    """Checks who has signed a file or made a token. Make one with `load`.

    Threads and processes can share it. It gets faster with use, so keep it. It knows of the rotations that its file
    had, so load it again after `refresh`.
    """

    def __init__(self, parameters: Parameters | Lineage, *, clock: Callable[[], float] = time.time) -> None:
        """Use `load`."""
        self.lineage = parameters if isinstance(parameters, Lineage) else Lineage(parameters)
        self._clock, self._kems = clock, Kems()

    def __reduce__(self) -> tuple[object, tuple[Lineage]]:
        return partial(type(self), clock=self._clock), (self.lineage,)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Reads an authority's public parameters.

        Args:
            path: Its `params.pub`.

        Raises:
            InputError: The file cannot be read, or is damaged.
        """
        return cls(Lineage.load(path))

    def _require_timely(self, proof: Proof, max_age: int | str) -> Parameters:
        now = self._clock()
        oldest = oldest_believed(self.lineage.base.schedule, now, to_length(max_age))
        return require_timely(self.lineage, proof, now, oldest)

    def verify(
        self,
        data: bytes | BinaryIO,
        proof: bytes | str,
        *,
        from_names: Names = None,
        from_groups: Names = None,
        max_age: int | str = 0,
    ) -> Author:
        """Checks the proof of a file.

        Args:
            data: What was signed, as bytes or a binary file.
            proof: From `Signer.sign` or `keytide sign`.
            from_names: Take it only from one of these names, or from a member of one of `from_groups`.
            from_groups: Take it only from a member of one of these groups, or from one of `from_names`.
            max_age: How long ago its period may have ended, in seconds or as text such as `30d`. A key that was
                revoked within that time passes too. The default is two minutes.

        Returns:
            Who has signed it.

        Raises:
            ProofError: The proof is false, late, of another authority, or of none of the listed authors.
            InputError: It is no proof, or a name or `max_age` is not acceptable.
            UnavailableError: Its generation is not known, so the parameters may be out of date.
            AlarmError: Two links lead from one generation.
        """
        authors = Authors.of(from_names, from_groups)
        record = Proof.from_text(proof.encode(errors="replace") if isinstance(proof, str) else proof)
        generation = self._require_timely(record, max_age)
        authors.require(record.claimed_author)
        require_true(self._kems, generation, record, Purpose.FILE, file_digest(data))
        return record.claimed_author

    def check_token(
        self,
        token: str,
        *,
        audience: str,
        from_groups: Names = None,
        allow_anonymous: bool = False,
        max_age: int | str = 0,
    ) -> Author:
        """Checks a token by periods alone. A revoked key passes until its period is over, which `Gate` prevents.

        Args:
            token: The token, or the whole value of an `Authorization` header.
            audience: The one that it must be for.
            from_groups: Take it only from a member of one of these groups.
            allow_anonymous: Take a token that proves a group and no name.
            max_age: As for `verify`.

        Returns:
            Who has made it.

        Raises:
            ProofError: The token is refused. Keep the reason for your log.
            InputError: The audience, a group or `max_age` is not acceptable.
            UnavailableError: Its generation is not known, so the parameters may be out of date.
            AlarmError: Two links lead from one generation.
        """
        policy = TokenPolicy(audience, Authors.of(None, from_groups), allow_anonymous)
        record = policy.read(bare_token(token), self._clock())
        generation = self._require_timely(record.proof, max_age)
        require_true(self._kems, generation, record.proof, Purpose.TOKEN, record.digest)
        return record.proof.claimed_author
