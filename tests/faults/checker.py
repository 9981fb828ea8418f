"""Reads the whole update topic after a chaos run, and tests the four invariants with the real keys."""

import math
from collections import defaultdict
from itertools import pairwise, product

from keytide.schemas.chunk import Chunk
from keytide.schemas.errors import NoKeyError
from keytide.schemas.mail.message import Message
from keytide.schemas.rotation.lineage import verify_in
from keytide.scheme.backend import load_backend
from keytide.scheme.cores import parallel_map
from keytide.scheme.derive import identity_scalar
from keytide.scheme.kem import Kem
from keytide.scheme.tree import Tree
from keytide.sender import Sender


def read_updates(fleet):
    """The chunks, by generation and period."""
    updates, topic, lineage = defaultdict(lambda: defaultdict(set)), fleet.topics.updates, fleet.lineage
    for partition in range(topic.partitions):
        for record in fleet.bus.scan(topic, partition, fleet.bus.bounds(topic, partition)):
            chunk, generation = verify_in(lineage, Chunk, record.value)
            assert record.time >= chunk.period * fleet.length, f"invariant 3: period {chunk.period} came early"
            updates[generation.number][chunk.period].add(chunk)
    return updates


def check_registry(fleet, enrolled, acknowledged, attempted):
    """Returns the holders by name. No name has had two keys."""
    keys = fleet.authority.all_keys()
    holders, slots = {key.name: key for key in keys}, [slot for key in keys for slot in key.slots]
    revoked = {key.name: key.revoked_from for key in keys if key.revoked_from is not None}
    assert len(set(slots)) == len(slots), "invariant 4: a leaf was dealt twice"
    assert enrolled.items() <= {(key.name, key.slots[0]) for key in keys}, "invariant 4: an enrolment was lost"
    assert acknowledged.items() <= revoked.items(), "invariant 4: a revocation was lost"
    assert revoked.keys() <= attempted, "invariant 2: revoked unasked"
    newest = fleet.lineage.newest.number
    assert all(key.generation == newest or key.name in revoked for key in keys), "invariant 2: not handed over"
    return holders


def check_updates(parameters, periods, updates, holders):
    tree = Tree(parameters.capacity)
    ends = {key.leaves.get(parameters.generation): key.revoked_from for key in holders.values()}
    for period in periods:
        ranges = sorted((chunk.first_leaf, chunk.end_leaf) for chunk in updates[period])
        assert ranges and (ranges[0][0], ranges[-1][1]) == (0, parameters.capacity), f"invariant 2: {period}"
        assert all(a[1] == b[0] for a, b in pairwise(ranges)), f"invariant 3: period {period} is not one tiling"
    for period, chunks in updates.items():
        out = [leaf for leaf, end in ends.items() if leaf is not None and end is not None and end <= period]
        shut = {node for leaf in out for node in tree.path(leaf)}
        assert not shut & {node for chunk in chunks for node, _ in chunk.nodes}, f"invariant 1: period {period}"


def check_keys(parameters, devices, periods, updates, holders):
    decode, sender = load_backend().decode_g2, Sender(parameters)
    kem = Kem.load(parameters.scheme, parameters.gt_alpha, parameters.bases, parameters.fingerprint)
    messages = {period: sender.encrypt(b"x", group="all", period=period, show_period=True) for period in periods}

    def check(device):
        holder = holders[device.home.current.name]
        end = holder.revoked_from or math.inf
        for period, message in messages.items():
            try:
                opens = device.decrypt(message) == b"x"
            except NoKeyError:
                opens = False
            assert opens == (period < end), f"invariant {1 if opens else 2}: {holder.name}, period {period}"
        held = [key.slot for key in device.home.holdings().keys if key.generation == parameters.generation]
        for key in map(device.home.key, held if end in periods else ()):
            # Past the subscriber's own scruples: every node of the key with every node of its chunk.
            capsule, size = kem.decode(Message.decode(messages[end]).capsule), kem.public.scheme.node_size
            mine = [decode(key.paths[1][i : i + size]) for i in range(0, len(key.paths[1]), size)]
            theirs = [decode(vector) for chunk in updates[end] if chunk.spans(key.leaf) for _, vector in chunk.nodes]
            identity = identity_scalar("all", group=True)
            opened = (kem.decapsulate(capsule, identity, end, a + b) for a, b in product(mine, theirs))
            assert not any(opened), "invariant 1"

    list(parallel_map(check, devices))
