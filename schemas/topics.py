"""An authority's topics. Their names hold its id, so that authorities can share a cluster."""

from dataclasses import replace
from enum import IntEnum

from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage

_DAY = 86400
DEFAULT_RETENTION = 30 * _DAY


class Lane(IntEnum):
    """The partitions of the relayed commands. A revocation does not wait behind a thousand joins."""

    OPERATORS = 0
    TICKETS = 1


@frozen
class Topic:
    name: str
    partitions: int = 1
    retention: int | None = DEFAULT_RETENTION
    """Seconds, or None for ever. It counts only when the topic is created."""
    replicas: int | None = None
    """The operator's choice. None is three, or as many as the cluster has brokers."""
    batch_size: int = 256 * limits.KIB
    """The most bytes that are written as one batch. Kafka hands out only whole batches."""


def links_topic_of(authority_id: str) -> Topic:
    """For a device that has no parameters yet."""
    return Topic(f"keytide-{authority_id}-links", 1, None)


class Topics:
    def __init__(
        self,
        known: Parameters | Lineage | list[Parameters],
        retention: int = DEFAULT_RETENTION,
        replicas: int | None = None,
    ) -> None:
        if isinstance(known, Lineage):
            known = [each.parameters for each in known.generations]
        generations = known if isinstance(known, list) else [known]
        parameters, mailboxes = generations[-1], max(each.mailboxes for each in generations)
        self.prefix = prefix = f"keytide-{parameters.id}"
        kept = max(retention, 4 * parameters.period_length)
        self.updates = Topic(f"{prefix}-updates", parameters.partitions, kept, replicas)
        self.messages = Topic(f"{prefix}-messages", 1 + mailboxes, retention, replicas)
        self.commands = Topic(f"{prefix}-commands", 1, 2 * _DAY, replicas)
        self.receipts = Topic(f"{prefix}-receipts", 1, 2 * _DAY, replicas)
        self.events = Topic(f"{prefix}-events", 1, None, replicas)
        self.journal = Topic(f"{prefix}-journal", 1, None, replicas)
        self.election = Topic(f"{prefix}-__assignor-__leader", 1, DEFAULT_RETENTION, replicas)
        """It stays empty. Faust chooses its name, and the worker that is assigned it is the leader."""
        self.links = replace(links_topic_of(parameters.id), replicas=replicas)
        self.handovers = Topic(f"{prefix}-handovers", 1, None, replicas, batch_size=128 * limits.KIB)
        """A device fetches one record of it."""
        self.relayed = Topic(f"{prefix}-relayed", 2, 2 * _DAY, replicas)
        """Commands that have come by a relay, and joins. A flood there holds up no operator on the bus."""
        self.relayed_receipts = Topic(f"{prefix}-relayed-receipts", 1, 2 * _DAY, replicas)
        self.secrets = Topic(f"{prefix}-secrets", 1, kept, replicas)
        """It must never be compacted, since junk could then displace a secret."""
        self.for_joining = [self.relayed, self.relayed_receipts, self.links]
        always = [self.updates, self.messages, self.commands, self.receipts, self.events, self.journal, self.election]
        self.every = [*always, self.links, self.handovers, self.relayed, self.relayed_receipts, self.secrets]
        self.all = [*always, self.links, self.handovers] if parameters.generation > 1 else always
        """Those that are needed now."""
