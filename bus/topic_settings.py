"""The settings that each topic should have, and what is wrong with those that it has. No I/O."""

from collections.abc import Iterator, Mapping
from enum import Enum

from keytide.bus.base import TopicState
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.topics import Topic, Topics

REPLICAS = 3
_HOUR_MS = 3_600_000


class Harm(Enum):
    LOSES_RECORDS = "harmful"
    LESS_DURABLE = "less durable"
    REFUSES_RECORDS = "too small"
    UNKNOWN = "not checked"
    NONE = "note"


@frozen
class Finding:
    """`text` holds our own words and numbers alone."""

    topic: str
    harm: Harm
    text: str


def wanted_settings(topic: Topic, replicas: int) -> dict[str, str]:
    return {
        "retention.ms": str(-1 if topic.retention is None else topic.retention * 1000),
        "retention.bytes": "-1",
        "cleanup.policy": "delete",
        "compression.type": "uncompressed",  # Devices on the first release skip compressed batches.
        "message.timestamp.type": "CreateTime",
        "min.insync.replicas": str(max(1, replicas - 1)),
    }


def _number(settings: Mapping[str, str], name: str, default: int) -> int:
    text = settings.get(name) or ""
    return int(text) if text.removeprefix("-").isdecimal() else default


def _check_partitions(topics: Topics, topic: Topic, found: int) -> Iterator[tuple[Harm, str]]:
    if found < topic.partitions:
        yield Harm.LOSES_RECORDS, f"it has {found} partitions and needs {topic.partitions}; add the others"
    elif found > topic.partitions and topic == topics.messages:
        # As before a rotation that adds mailboxes. Keytide's senders name their partition.
        yield (
            Harm.NONE,
            f"it has {found} partitions, and until a rotation adds mailboxes only {topic.partitions} are read",
        )
    elif found > topic.partitions and topic == topics.commands:
        cure = f"make it again with {topic.partitions}"
        yield (
            Harm.LOSES_RECORDS,
            f"it has {found} partitions, and what is written to the extra ones is never read; {cure}",
        )
    elif found > topic.partitions:
        yield Harm.NONE, f"it has {found} partitions, and only the first {topic.partitions} are used"


def _check_retention(topic: Topic, settings: Mapping[str, str], period_ms: int) -> Iterator[tuple[Harm, str]]:
    kept_ms, kept_bytes = _number(settings, "retention.ms", -1), _number(settings, "retention.bytes", -1)
    if "compact" in settings.get("cleanup.policy", ""):
        yield Harm.LOSES_RECORDS, "it is compacted; set cleanup.policy=delete"
    if topic.retention is None:
        if kept_ms >= 0 or kept_bytes >= 0:
            yield Harm.LOSES_RECORDS, "it must be kept for ever; set retention.ms=-1 and retention.bytes=-1"
        return
    if 0 <= kept_ms < topic.retention * 1000:
        is_too_short = kept_ms < min(topic.retention * 1000, max(_HOUR_MS, period_ms))
        harm = Harm.LOSES_RECORDS if is_too_short else Harm.NONE
        yield harm, f"retention.ms is {kept_ms}, less than the {topic.retention * 1000} that is asked for"
    if kept_bytes >= 0:
        yield Harm.NONE, f"retention.bytes is {kept_bytes}, so records may go before their time"


def _check_settings(topics: Topics, topic: Topic, settings: Mapping[str, str]) -> Iterator[tuple[Harm, str]]:
    if topic == topics.messages and settings.get("message.timestamp.type", "CreateTime") != "CreateTime":
        yield (
            Harm.LOSES_RECORDS,
            "receivers take the period from the sender's time; set message.timestamp.type=CreateTime",
        )
    if (largest := _number(settings, "max.message.bytes", limits.MIB)) < limits.BUS_RECORD_SIZE:
        harm = Harm.LOSES_RECORDS if largest < limits.BUS_RECORD_SIZE // 2 else Harm.REFUSES_RECORDS
        fact = f"max.message.bytes is {largest}, and records of up to {limits.BUS_RECORD_SIZE} are written"
        yield harm, f"{fact}; set max.message.bytes={limits.MIB}"
    if settings.get("compression.type", "uncompressed") not in ("uncompressed", "producer"):
        yield (
            Harm.NONE,
            "the broker compresses it, so devices and workers on the first release (0.1) read nothing of it",
        )
    if settings.get("unclean.leader.election.enable") == "true":
        yield Harm.LESS_DURABLE, "acknowledged records can be lost; set unclean.leader.election.enable=false"


def _check_replicas(topic: Topic, state: TopicState) -> Iterator[tuple[Harm, str]]:
    if state.replicas is None:
        return
    wanted = topic.replicas or min(REPLICAS, state.possible_replicas or 1)
    if state.replicas < wanted:
        cure = f"reassign it, or accept that with replicas = {state.replicas} in authority.toml"
        yield Harm.LESS_DURABLE, f"it has {state.replicas} of {wanted} replicas; {cure}"
    elif state.replicas >= REPLICAS and _number(state.settings or {}, "min.insync.replicas", 2) < 2:
        yield Harm.LESS_DURABLE, "one broker alone can acknowledge a record; set min.insync.replicas=2"


def _check(topics: Topics, topic: Topic, state: TopicState, period_length: int) -> Iterator[tuple[Harm, str]]:
    if state.partitions is None:
        yield Harm.UNKNOWN, "this user may not see it, or it is missing"
    elif not state.partitions:
        yield Harm.LOSES_RECORDS, "it is missing"
    elif topic != topics.election:
        yield from _check_partitions(topics, topic, state.partitions)
        yield from _check_replicas(topic, state)
        if state.settings is None:
            yield Harm.UNKNOWN, "this user may not read its settings; ask for DescribeConfigs"
        else:
            period_ms = period_length * 1000 if topic == topics.updates else 0
            yield from _check_retention(topic, state.settings, period_ms)
            yield from _check_settings(topics, topic, state.settings)


def compare(topics: Topics, states: list[TopicState], period_length: int) -> list[Finding]:
    """`states` are those of `topics.all`, in order."""
    return [
        Finding(state.name, harm, text)
        for topic, state in zip(topics.all, states, strict=True)
        for harm, text in _check(topics, topic, state, period_length)
    ]
