"""What to ask a platform team for: the topics, their settings, and each role's ACLs."""

from keytide.bus.topic_settings import REPLICAS, wanted_settings
from keytide.runtime.frozen import frozen
from keytide.schemas.topics import Topic, Topics


@frozen
class WantedTopic:
    name: str
    partitions: int
    replicas: int
    settings: dict[str, str]


@frozen
class Acl:
    role: str
    resource: str
    name: str
    operations: tuple[str, ...]
    pattern: str = "literal"


def wanted_topics(topics: Topics, prefix: str) -> list[WantedTopic]:
    replicas = topics.updates.replicas or REPLICAS
    return [
        WantedTopic(prefix + topic.name, topic.partitions, replicas, wanted_settings(topic, replicas))
        for topic in topics.every
    ]


def wanted_acls(topics: Topics, prefix: str) -> list[Acl]:
    def on(role: str, operation: str, *chosen: Topic) -> list[Acl]:
        return [Acl(role, "topic", prefix + topic.name, (operation,)) for topic in chosen]

    return [
        Acl("worker", "topic", f"{prefix}{topics.prefix}-", ("Read", "Write", "DescribeConfigs"), "prefixed"),
        Acl("worker", "group", prefix + topics.prefix, ("Read",)),
        *on("device", "Read", topics.updates, topics.messages, topics.links, topics.handovers, topics.secrets),
        *on("relay", "Read", topics.updates, topics.messages, topics.links, topics.handovers, topics.events),
        *on("relay", "Read", topics.relayed_receipts, topics.secrets),
        *on("relay", "Write", topics.messages, topics.relayed, topics.secrets),
        *on("publisher", "Read", topics.updates, topics.links, topics.handovers, topics.events, topics.secrets),
        *on("publisher", "Write", topics.secrets),
        *on("joiner", "Read", topics.links, topics.relayed_receipts),
        *on("joiner", "Write", topics.relayed),
        *on("sender", "Write", topics.messages),
        *on("sender", "Read", topics.links, topics.updates),
        *on("operator", "Write", topics.commands),
        *on("operator", "Read", topics.receipts, topics.links, topics.events),
        *on("gateway", "Read", topics.events, topics.links, topics.updates, topics.handovers),
    ]
