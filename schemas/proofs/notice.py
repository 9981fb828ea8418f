"""How the authority tells gates the names that it has revoked, and tells no one else."""

from dataclasses import field

from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.records import Record
from keytide.schemas.codec.statements import Statement
from keytide.schemas.names import Recipient

GATES = Recipient("keytide:gates", is_group=True)
NAMES_IN_A_NOTICE = 500
"""So many of the longest names fit a message on the bus."""


@frozen
class Notice(Statement):
    """On the events topic. It may come more than once."""

    KIND = "notice"
    MAX_SIZE = limits.BUS_RECORD_SIZE

    effective_period: int
    """In the clear, as the events have it, so that a gate can pass over a notice that no longer matters."""
    message: bytes = field(repr=False)
    """To the group of gates. It shows its period, and holds a `names` record."""


@frozen(repr=False)
class Names(Record):
    KIND = "names"
    MAX_SIZE = limits.BUS_RECORD_SIZE

    names: tuple[str, ...]
