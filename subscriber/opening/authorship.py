"""Who wrote a message, and whether that is someone whom the reader asked for."""

import hashlib
import time
from collections.abc import Iterable
from dataclasses import field, replace
from typing import Self

from keytide.proofs.authors import Authors, Names
from keytide.reporting.errors import InputError, ProofError, about
from keytide.runtime.frozen import frozen
from keytide.schemas.codec.ed25519 import format_public_key, parse_public_key
from keytide.schemas.mail.message import Opened, require_signed
from keytide.schemas.names import several
from keytide.schemas.periods import to_length
from keytide.schemas.proofs.proof import Purpose
from keytide.schemas.rotation.lineage import Lineage
from keytide.scheme.kem import Kems
from keytide.subscriber.home.home import Home

Signers = str | Iterable[str] | None
"""Public keys from `keytide keygen`. If any are given, a message must be signed by one of them."""


def required_signers(keys: Signers) -> list[str]:
    with about("the required signer"):
        found = [format_public_key(parse_public_key(key)) for key in several(keys)]
    if keys is not None and not found:
        raise InputError("a signer is required, but the list of signers is empty")
    return found


def describe_author(opened: Opened) -> str:
    if opened.author:
        return f"from {opened.author}"
    if opened.signer:
        return f"signed by {opened.signer}"
    return "its author is not proven" if opened.unproven else "not signed"


@frozen
class Required:
    """Any one of the signers and authors will do. With none, so will any message."""

    signers: tuple[str, ...] = ()
    authors: Authors = field(default_factory=Authors)
    max_age: int = 0

    @classmethod
    def of(cls, signers: Signers, names: Names, groups: Names, max_age: int | str) -> Self:
        return cls(tuple(required_signers(signers)), Authors.of(names, groups), to_length(max_age))

    def check(self, opened: Opened) -> None:
        """Raises `SignerError` for a message that is not wanted."""
        if not self.authors:
            return require_signed(opened, self.signers)
        if opened.signer in self.signers:
            return None
        if opened.author is None:
            raise ProofError(opened.unproven or f"the message is {describe_author(opened)}, and an author is required")
        return self.authors.require(opened.author)

    def stamp(self, lineage: Lineage) -> int:
        """It differs whenever a message that was set aside might fare otherwise."""
        asked = (sorted(self.signers), sorted(self.authors.names), sorted(self.authors.groups), self.max_age)
        known = (lineage.newest.parameters.generation_id, bool(lineage.rivals))
        return int.from_bytes(hashlib.sha256(ascii((asked, known)).encode()).digest()[:7])


def with_author(home: Home, kems: Kems, opened: Opened, max_age: int, mark: int | None = None) -> Opened:
    """Checks the message's proof, if it has one. `mark` is a receiver's first period that is not late.

    Raises `InputError` if the proof is false. One that is only late, or cannot be judged, leaves it unproven.
    """
    if opened.unchecked is None:
        return opened
    from keytide.proofs.examining import require_true
    from keytide.proofs.refusals import refusal
    from keytide.proofs.rules import Verdict, judge, oldest_believed, true_time

    proof, lineage = opened.unchecked.proof, home.lineage
    schedule, generation = lineage.base.schedule, lineage.with_fingerprint(proof.fingerprint)
    now = true_time(schedule, time.time(), home.newest_signed())
    oldest = oldest_believed(schedule, now, max_age)
    verdict = judge(lineage, proof, now, oldest if mark is None else min(mark, oldest))
    if generation:
        try:
            require_true(kems, generation.parameters, proof, Purpose.MESSAGE, opened.unchecked.digest)
        except ProofError:
            raise InputError("the message claims an author, but its proof does not hold") from None
    if verdict is Verdict.TIMELY:
        return replace(opened, author=proof.claimed_author, unchecked=None)
    reason = f"it claims to be from {proof.claimed_author}, but {refusal(verdict, lineage, proof, now)}"
    return replace(opened, unproven=reason, unchecked=None)
