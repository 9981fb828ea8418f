"""What `revoke` and `enroll --reissue` say of the time until a revocation's period, and of what is left to do."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Enum

from keytide.authority import Authority
from keytide.reporting.errors import KeytideError
from keytide.reporting.text import in_full
from keytide.runtime.frozen import frozen
from keytide.schemas.periods import Schedule, format_time


class Gates(Enum):
    NONE = ""
    TOLD = "gates refuse {} at once"
    TO_BE_TOLD = "gates refuse {} as soon as the bus can be reached"
    UNKNOWN = "any gates refuse {} at once"
    """An operator's receipt does not say whether there are any."""


def gates_of(authority: Authority, *, announced: bool = True) -> Gates:
    """The work is done by now, so a registry that fails must not keep that from being reported."""
    with suppress(KeytideError):
        if not authority.ledger.draft(authority.actor).has_gates:
            return Gates.NONE
        return Gates.TOLD if announced else Gates.TO_BE_TOLD
    return Gates.UNKNOWN


def listed_in_full(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(map(in_full, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")


@frozen
class Aftermath:
    schedule: Schedule
    period: int
    """From which the keys are shut out."""
    gates: Gates

    @property
    def _is_to_come(self) -> bool:
        return time.time() < self.schedule.start(self.period)

    def of_a_revocation(
        self, names: int, keys: int, groups: Sequence[str] | None, *, is_expiry: bool, by_device: bool
    ) -> Iterator[str]:
        """`groups` is None if they are not known."""
        name, its = ("the name", "its") if names == 1 else ("the names", "their")
        if self.gates is not Gates.NONE and not is_expiry:
            others = f", on any other devices too until period {self.period}" if by_device and self._is_to_come else ""
            yield self.gates.value.format(name) + others
        if self._is_to_come:
            start = format_time(self.schedule.start(self.period))
            decrypts = "the key still decrypts" if keys == 1 else "the keys still decrypt"
            yield f"{decrypts} until period {self.period} begins, at {start}"
        whose = name
        if groups is None:
            whose += f" and of {its} groups"
        elif groups:
            whose += f" and of the {'group' if len(groups) == 1 else 'groups'} {listed_in_full(groups, 16)}"
        yield f"change the secrets of {whose} {'then' if is_expiry else 'now'}, with `keytide secret set`"

    def of_a_reissue(self, keys: int) -> Iterator[str]:
        """For one that is not planned."""
        if self.gates is not Gates.NONE and self._is_to_come:
            name, key = ("the name", "key") if keys == 1 else ("the names", "keys")
            yield (
                f"{self.gates.value.format(name)}, and the new {key} too until period {self.period}; when an old key "
                "is not stolen, --planned avoids that"
            )
