"""One piece of an update, and the rules for believing it. No I/O.

1. A chunk counts only if the authority's signature holds (`Chunk.verify`).
2. It speaks only for the leaves in its range, and holds every cover node that touches them.
3. So a chunk that spans a leaf without a node of its path proves that the leaf is revoked.
   Nothing else does: silence never means "revoked".
"""

from dataclasses import field

from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.codec.statements import Statement


@frozen
class Chunk(Statement):
    KIND = "chunk"
    MAX_SIZE = limits.CHUNK_SIZE

    period: int
    revision: int
    """The registry's revision that sealed the period."""
    first_leaf: int
    end_leaf: int
    """One past the last leaf."""
    nodes: tuple[tuple[int, bytes], ...] = field(repr=False)

    def validate(self) -> None:
        if len(self.nodes) > limits.CHUNK_NODES:
            raise InputError(f"the chunk is over the limit of {limits.CHUNK_NODES} nodes")
        if not self.first_leaf < self.end_leaf <= limits.CAPACITY:
            raise InputError("the chunk has no valid range of leaves")

    def spans(self, leaf: int) -> bool:
        return self.first_leaf <= leaf < self.end_leaf
