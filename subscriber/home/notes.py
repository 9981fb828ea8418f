"""The names of the notes that several parts of a home share, and the records that some of them hold."""

from dataclasses import dataclass

from keytide.schemas.codec.records import Digest, Record

HANDOVER_FAULT = "handover fault"
BLINDNESS = "links unknown"
"""Why the links could not be read at the last try."""
REACHED = "reached"
"""The latest period that another key's chunk, or a server's word, has shown to have begun."""
OVERRULED = "overruled"
"""Of a link that was passed over for the root, and may be the true one."""
MISSED_MAIL = "missed mail"
FORGETS_ERASED = "forget erased"
UPDATE_ROUND, MAIL_ROUND = "update round", "mail round"
"""Each is raised to have its topic read from the start, also by a process that is running."""


def farewell(slot: int) -> str:
    return f"farewell {slot}"


def late(period: int) -> str:
    """An update of a retired generation has come, after its period's mail may have been passed over."""
    return f"late {period}"


@dataclass(frozen=True)
class NoHandover(Record):
    """What the last look for the current key's handover found."""

    KIND = "no-handover"

    slot: int
    is_final: bool
    reason: str


@dataclass(frozen=True)
class Stranger(Record):
    """The newest chunk of a generation to which no link leads."""

    KIND = "stranger"

    period: int
    fingerprint: Digest
