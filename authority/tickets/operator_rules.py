"""What an operator with limits may do. No I/O.

1. It enrols, replaces and revokes only names that fit its pattern, and puts a key only into its groups.
2. Each key that it enrols takes one of its uses, and so does each that one of its tickets enrols.
3. After its expiry it can do nothing, and its tickets have ended.
"""

from collections.abc import Iterable

from keytide.authority.rules import Draft, Refusal
from keytide.schemas.authority.journal import OperatorAdded
from keytide.schemas.names import matches


def true_ms(draft: Draft) -> int:
    """A clock that is behind must not make anything last longer."""
    return max(draft.now_ms, draft.begun_ms)


def has_expired(draft: Draft, operator: OperatorAdded) -> bool:
    return operator.expires_ms is not None and true_ms(draft) >= operator.expires_ms


def has_uses(draft: Draft, operator: OperatorAdded, count: int = 1) -> bool:
    return operator.uses is None or draft.used_by(operator) + count <= operator.uses


def check_within(operator: OperatorAdded, name: str, groups: Iterable[str] = ()) -> None:
    """`name` may be a pattern. Its own stars fit only the operator's, so it takes in no further name."""
    has_the_name = operator.names is None or matches(operator.names, name)
    if not has_the_name or (operator.groups is not None and not set(groups) <= set(operator.groups)):
        raise Refusal("outside-limits", name)


def charge(draft: Draft, operator: OperatorAdded, name: str) -> bytes:
    """What to put into the entry of an enrolment."""
    if not has_uses(draft, operator):
        raise Refusal("operator-used", name)
    return b"" if operator.uses is None else operator.key
