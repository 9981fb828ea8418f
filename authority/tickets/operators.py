"""Adding and removing operators."""

from collections.abc import Iterable

from keytide.authority.rules import Draft
from keytide.authority.tickets.operator_rules import true_ms
from keytide.reporting.errors import InputError, RefusedError, about
from keytide.reporting.text import quoted
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.journal import OperatorAdded, OperatorRemoved
from keytide.schemas.codec.ed25519 import format_public_key
from keytide.schemas.names import canonical, canonical_groups
from keytide.schemas.periods import to_length


@frozen
class Limits:
    names: str | None
    groups: tuple[str, ...] | None
    uses: int | None
    lifetime: int | None


def limits_of(
    names: str | None, groups: str | Iterable[str] | None, uses: int | None, expires: int | str | None
) -> Limits:
    """One who is kept to some names gets no group unasked, since any group would let it read beyond them."""
    with about("the pattern"):
        pattern = None if names is None else canonical(names)
    lifetime = None if expires is None else to_length(expires)
    if uses is not None and not 1 <= uses <= limits.CAPACITY:
        raise InputError(f"an operator has 1 to {limits.CAPACITY:,} uses")
    if lifetime == 0:
        raise InputError("an operator's key must last for at least 1s")
    return Limits(pattern, None if groups is None and names is None else canonical_groups(groups or ()), uses, lifetime)


def add(
    draft: Draft, others: Iterable[OperatorAdded], label: str, key: bytes, revoke_only: bool, kept_to: Limits
) -> None:
    for other in others:
        if label == other.label or key == other.key:
            raise RefusedError(f"operator {quoted(other.label)} has that label or key; remove it first")
    expires_ms = None if kept_to.lifetime is None else true_ms(draft) + 1000 * kept_to.lifetime
    allowed = (kept_to.names, kept_to.groups, kept_to.uses, expires_ms)
    draft.apply(OperatorAdded(draft.now_ms, draft.actor, label, key, revoke_only, *allowed))


def remove(draft: Draft, operators: Iterable[OperatorAdded], label_or_key: str) -> None:
    for operator in operators:
        if label_or_key in (operator.label, format_public_key(operator.key)):
            return draft.apply(OperatorRemoved(draft.now_ms, draft.actor, operator.label, operator.key))
    raise RefusedError(f"there is no operator {quoted(label_or_key)}; see `keytide operator list`")
