"""An authority's topics. Their names hold its id, so that authorities can share a cluster."""

from dataclasses import dataclass

from keytide.schemas.parameters import Parameters

_DAY = 86400
DEFAULT_RETENTION = 30 * _DAY


@dataclass(frozen=True)
class Topic:
    name: str
    partitions: int = 1
    retention: int | None = DEFAULT_RETENTION
    """Seconds, or None for ever. It counts only when the topic is created."""


class Topics:
    def __init__(self, parameters: Parameters, retention: int = DEFAULT_RETENTION) -> None:
        self.prefix = prefix = f"keytide-{parameters.id}"
        self.updates = Topic(f"{prefix}-updates", parameters.partitions, max(retention, 4 * parameters.period_length))
        self.messages = Topic(f"{prefix}-messages", retention=retention)
        self.commands = Topic(f"{prefix}-commands", retention=2 * _DAY)
        self.receipts = Topic(f"{prefix}-receipts", retention=2 * _DAY)
        self.events = Topic(f"{prefix}-events", retention=None)
        self.journal = Topic(f"{prefix}-journal", retention=None)
        self.all = [self.updates, self.messages, self.commands, self.receipts, self.events, self.journal]
