"""Whether a home's key can read the notices. That can change while a gate runs."""

from keytide.reporting.errors import InputError
from keytide.reporting.text import quoted
from keytide.schemas.proofs.notice import GATES
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.notes import NoHandover
from keytide.subscriber.home.status import describe_revocation, stranded_from

_THE_CURE = (
    f"issue a new one with `keytide enroll NAME --reissue --planned --keep-groups --group {GATES.name}`, and give it "
    "to this home with `keytide subscribe --key FILE`"
)


def check_is_a_gate(home: Home) -> None:
    key = home.current
    if GATES.name not in key.groups:
        raise InputError(
            f"the key of {quoted(key.name)} is not in the group {GATES.name}, so it cannot read the notices of "
            f"revocations; use the home of a key that is, or {_THE_CURE}"
        )


def _is_stranded(home: Home) -> bool:
    """A stolen generation has ended already, though the next may not have begun."""
    current, answer = home.holdings().current, home.notes.record(NoHandover)
    generation = home.lineage.numbered(current.generation)
    gets_no_handover = answer is not None and answer.slot == current.slot and answer.is_final
    return gets_no_handover and (bool(generation and generation.stolen) or stranded_from(home) is not None)


def describe_own_key_fault(home: Home) -> str | None:
    """Why it reads no further notice. It shows no name.

    An authority with no gate sends none at all, so a gate cannot wait for one that fails to open.
    """
    if home.holdings().revoked_from is not None:
        return f"this gate's own key is {describe_revocation(home)}"
    if GATES.name not in home.current.groups:
        return f"this gate's own key is no longer in the group {GATES.name}; {_THE_CURE}"
    if home.lineage.links and _is_stranded(home):
        return f"this gate's own key got no handover in the last rotation; {_THE_CURE}"
    return None
