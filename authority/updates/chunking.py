"""The curve work of an update: its cover, cut into signed chunks. No I/O."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import islice

from keytide.authority.keys.master_key import Master
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.chunk import Chunk
from keytide.scheme.cores import parallel_map

_AHEAD_BYTES = 256 * limits.MIB


@frozen
class MadeChunk:
    partition: int
    data: bytes
    nodes: int
    """A node that spans several partitions is sent in each, and counted in the first."""


def pieces(master: Master, revoked: Sequence[int], partitions: Iterable[int]) -> Iterator[tuple[range, list[int]]]:
    """Ranges that tile each partition, with the cover nodes that touch them."""
    for leaves in map(master.parameters.layout.leaves, partitions):
        start, nodes = leaves.start, list[int]()
        for node in master.tree.cover(revoked, leaves):
            if len(nodes) == limits.CHUNK_NODES:
                stop = master.tree.leaves(node).start
                yield range(start, stop), nodes
                start, nodes = stop, []
            nodes.append(node)
        yield range(start, leaves.stop), nodes


def make_chunks(
    master: Master,
    period: int,
    seal: int,
    revoked: Sequence[int],
    partitions: Iterable[int],
    ready: Mapping[int, bytes],
) -> Generator[MadeChunk, None, None]:
    """`ready` may hold nodes that the seal has since shut out. Only those of the sealed cover are taken."""
    parameters, key = master.parameters, master.key

    def make(piece: tuple[range, list[int]]) -> MadeChunk:
        leaves, nodes = piece
        missing = [node for node in nodes if node not in ready]
        fresh = key.update_nodes(period, missing) if missing else {}
        pairs = tuple((node, fresh.get(node) or ready[node]) for node in nodes)
        chunk = Chunk(parameters.fingerprint, period, seal, leaves.start, leaves.stop, pairs).signed(master.signer)
        began_earlier = bool(nodes) and master.tree.leaves(nodes[0]).start < leaves.start
        return MadeChunk(parameters.layout.partition_of(leaves.start), chunk.encode(), len(nodes) - began_earlier)

    return parallel_map(make, pieces(master, revoked, partitions))


class Ahead:
    """Nodes of the next period. They never leave memory before it is sealed."""

    def __init__(self) -> None:
        self._period = -1
        self._nodes: dict[bytes, dict[int, bytes]] = {}

    def nodes(self, master: Master, period: int) -> Mapping[int, bytes]:
        return self._nodes.get(master.parameters.fingerprint, {}) if period == self._period else {}

    def drop(self, period: int) -> None:
        if period == self._period:
            self._nodes = {}

    def compute(
        self,
        master: Master,
        period: int,
        revoked: Sequence[int],
        partitions: Iterable[int],
        should_stop: Callable[[], bool],
    ) -> None:
        if period != self._period:
            self._period, self._nodes = period, {}
        ready, key = self._nodes.setdefault(master.parameters.fingerprint, {}), master.key
        missing = (node for _, nodes in pieces(master, revoked, partitions) for node in nodes if node not in ready)
        batches = iter(lambda: list(islice(missing, limits.CHUNK_NODES)), [])
        with closing(parallel_map(lambda nodes: key.update_nodes(period, nodes), batches)) as results:
            for nodes in results:
                ready.update(nodes)
                is_full = sum(map(len, self._nodes.values())) * key.scheme.node_size > _AHEAD_BYTES
                if is_full or should_stop():
                    return
