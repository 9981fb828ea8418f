"""Sizing: what a fleet will cost in traffic, storage and compute."""

import math
import os
import time
from dataclasses import dataclass

from keytide.reporting.errors import InputError
from keytide.reporting.text import byte_size, counted
from keytide.schemas import limits
from keytide.schemas.handover import padded_size
from keytide.schemas.parameters import check_mailboxes, check_shape
from keytide.scheme import ribe
from keytide.scheme.backend import load_backend
from keytide.scheme.cores import core_count

_CHUNK_OVERHEAD = 135
_NODE_OVERHEAD = 9
_KEY_OVERHEAD = 1000
_HTTP_HEADERS, _HEAD, _INDEX_ENTRY = 340, 110, 7
_LONGEST_POLL = 300


@dataclass(frozen=True)
class Payback:
    """What a rotation costs on the bus, and when smaller updates have made up for that."""

    handover_bytes: int
    periods: int | None
    """Counted from when the old generation is retired. None if the updates would be no smaller."""

    def describe(self, period_length: int) -> str:
        cost = f"would publish {byte_size(self.handover_bytes)}"
        if self.periods is None:
            return f"{cost}, and make updates no smaller"
        days = self.periods * period_length / 86400
        return f"{cost}, and pay for itself {counted(self.periods, 'period')} ({days:,.1f} days) after retiring"


def payback(holders: int, capacity: int, scheme: str, partitions: int, update_bytes: float) -> Payback:
    """For holders that are in no group."""
    node_size = ribe.SCHEMES[scheme].node_size
    cost = holders * padded_size(capacity.bit_length() * node_size + node_size * 3 // 2 + _KEY_OVERHEAD)
    saving = update_bytes - partitions * (node_size + _NODE_OVERHEAD + _CHUNK_OVERHEAD)
    return Payback(cost, math.ceil(cost / saving) if saving > node_size else None)


@dataclass(frozen=True)
class Plan:
    capacity: int
    cover_nodes: int
    update_bytes: int
    published_bytes_per_day: int
    topic_bytes: int
    """For one replica."""
    kafka_bytes_per_device_day: int
    relay_bytes_per_device_day: int
    update_seconds: float
    enrolment_seconds: float
    cores: int
    rotation: Payback
    mail_share: float
    """Of all mail to names, what each receiver downloads and tries. All mail to groups comes on top."""
    hidden_among: int
    http_bytes_per_device_month: int = 0
    """What a daemon downloads from a relay in 30 days, with HTTP's headers and its polls, and without TLS."""
    metered_bytes_per_device_month: int = 0


def expected_cover(used: int, revoked: int, capacity: int, partitions: int) -> float:
    """The mean size of the cover when `revoked` of the `used` leaves are drawn at random.

    Each node above a revoked leaf has two children, and those that are above none form the cover.
    """
    if not revoked:
        return 1

    def log_choose(leaves: int) -> float:
        return math.lgamma(leaves + 1) - math.lgamma(leaves - revoked + 1)

    def touched(leaves: int) -> float:
        if leaves > used - revoked:
            return 1
        return 1 - math.exp(log_choose(used - leaves) - log_choose(used))

    inner = 0.0
    for height in range(1, capacity.bit_length()):
        # The used leaves lie in one run at the start of each partition.
        runs = min(partitions, capacity >> height, used)
        length, longer = divmod(used, runs)
        for count, leaves in ((longer, length + 1), (runs - longer, length)):
            full, rest = divmod(leaves, 2**height)
            inner += count * (full * touched(2**height) + touched(rest))
    return inner + 1 - revoked


def _seconds_per_node(scheme: ribe.Scheme) -> float:
    _, key = ribe.setup(scheme, load_backend(), os.urandom(32))
    key.update_nodes(0, range(1, 9))
    start = time.perf_counter()
    key.update_nodes(0, range(1, 129))
    return (time.perf_counter() - start) / 128


def _http_bytes(period_length: int, chunk_bytes: float, chunks_in_a_partition: float) -> float:
    """In one period. A daemon asks for the head at its start, and then four times or every five minutes."""
    polls = 1 + period_length / min(_LONGEST_POLL, max(1, period_length / 4))
    return polls * (_HTTP_HEADERS + _HEAD) + 2 * _HTTP_HEADERS + _INDEX_ENTRY * chunks_in_a_partition + chunk_bytes


def plan(
    fleet: int, revoked: int, period_length: int, *, scheme: str, partitions: int, retention: int, mailboxes: int = 0
) -> Plan:
    """`fleet` counts working devices. Each revoked key has used up a further leaf."""
    used = fleet + revoked
    if not 1 <= used <= limits.CAPACITY:
        raise InputError(f"the fleet and the revoked keys together must number between 1 and {limits.CAPACITY}")
    capacity = max(2**20, 1 << (used - 1).bit_length())
    check_shape(scheme, capacity, partitions, period_length)
    check_mailboxes(mailboxes)
    chosen, cores, per_day = ribe.SCHEMES[scheme], core_count(), 86400 / period_length
    nodes = expected_cover(used, revoked, capacity, partitions)
    sent = max(nodes, partitions)
    chunks = max(partitions, sent / limits.CHUNK_NODES + partitions / 2)
    size = sent * (chosen.node_size + _NODE_OVERHEAD) + chunks * _CHUNK_OVERHEAD
    per_node = _seconds_per_node(chosen) / cores
    return Plan(
        capacity=capacity,
        cover_nodes=round(nodes),
        update_bytes=round(size),
        published_bytes_per_day=round(size * per_day),
        topic_bytes=round(size * max(4, retention / period_length)),
        kafka_bytes_per_device_day=round(size / partitions * per_day),
        relay_bytes_per_device_day=round(size / chunks * per_day),
        update_seconds=nodes * per_node,
        enrolment_seconds=fleet * capacity.bit_length() * per_node,
        cores=cores,
        rotation=payback(fleet, capacity, scheme, partitions, size),
        mail_share=1 / max(1, mailboxes),
        hidden_among=max(1, round(fleet / max(1, mailboxes))),
        http_bytes_per_device_month=round(
            30 * per_day * _http_bytes(period_length, size / chunks, chunks / partitions)
        ),
        metered_bytes_per_device_month=round(30 * per_day * (2 * _HTTP_HEADERS + _HEAD + chosen.node_size)),
    )
