"""Reads the whole update topic after a chaos run, and tests the four invariants with the real keys."""

from collections import defaultdict
from itertools import pairwise, product

from keytide.schemas.chunk import Chunk
from keytide.schemas.errors import NoKeyError
from keytide.schemas.journal import Enrolled, Revoked
from keytide.schemas.message import Message
from keytide.scheme.backend import load_backend
from keytide.scheme.cores import parallel_map
from keytide.scheme.derive import identity_scalar
from keytide.scheme.kem import Kem
from keytide.scheme.tree import Tree


def read_updates(fleet, periods):
    updates, topic = defaultdict(set), fleet.topics.updates
    for partition in range(topic.partitions):
        for record in fleet.bus.scan(topic, partition, fleet.bus.bounds(topic, partition)):
            chunk = Chunk.verify(record.value, fleet.parameters)
            assert record.time >= chunk.period * fleet.length, f"invariant 3: period {chunk.period} came early"
            updates[chunk.period].add(chunk)
    for period in periods:
        ranges = sorted((chunk.first_leaf, chunk.end_leaf) for chunk in updates[period])
        assert ranges and (ranges[0][0], ranges[-1][1]) == (0, fleet.parameters.capacity), f"invariant 2: {period}"
        assert all(a[1] == b[0] for a, b in pairwise(ranges)), f"invariant 3: period {period} is not one tiling"
    return updates


def check_registry(fleet, enrolled, acknowledged, attempted):
    """Returns each revoked leaf's period."""
    entries = [entry for _, entry in fleet.authority.audit()]
    dealt = [(entry.name, entry.leaf) for entry in entries if isinstance(entry, Enrolled)]
    revoked = {entry.leaf: entry.period for entry in entries if isinstance(entry, Revoked)}
    assert len({leaf for _, leaf in dealt}) == len(dealt), "invariant 4: a leaf was dealt twice"
    assert enrolled.items() <= set(dealt), "invariant 4: an enrolment was lost"
    assert acknowledged.items() <= revoked.items(), "invariant 4: a revocation was lost"
    assert revoked.keys() <= {leaf for name, leaf in dealt if name in attempted}, "invariant 2: revoked unasked"
    return revoked


def check_keys(fleet, devices, periods, updates, revoked):
    parameters, decode = fleet.parameters, load_backend().decode_g2
    tree = Tree(parameters.capacity)
    kem = Kem.load(parameters.scheme, parameters.gt_alpha, parameters.bases, parameters.fingerprint)
    messages = {period: fleet.sender.encrypt(b"x", group="all", period=period, show_period=True) for period in periods}
    for period, chunks in updates.items():
        shut = {node for leaf, start in revoked.items() if start <= period for node in tree.path(leaf)}
        assert not shut & {node for chunk in chunks for node, _ in chunk.nodes}, f"invariant 1: period {period}"

    def check(device):
        key = device.home.current
        end = revoked.get(key.leaf, periods.stop)
        for period, message in messages.items():
            try:
                opens = device.decrypt(message) == b"x"
            except NoKeyError:
                opens = False
            assert opens == (period < end), f"invariant {1 if opens else 2}: {key.name}, period {period}"
        if end in periods:  # Past the subscriber's own scruples: every node of the key with every node of its chunk.
            capsule, size = kem.decode(Message.decode(messages[end]).capsule), kem.public.scheme.node_size
            mine = [decode(key.paths[1][i : i + size]) for i in range(0, len(key.paths[1]), size)]
            theirs = [decode(vector) for chunk in updates[end] if chunk.spans(key.leaf) for _, vector in chunk.nodes]
            identity = identity_scalar("all", group=True)
            assert not any(kem.decapsulate(capsule, identity, end, a + b) for a, b in product(mine, theirs)), (
                "invariant 1"
            )

    list(parallel_map(check, devices))
