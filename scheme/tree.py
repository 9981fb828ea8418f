"""The binary tree and KUNodes. Nothing here takes time or memory in proportion to the capacity.

The root is node 1 and the children of n are 2n and 2n + 1, so leaf i is node `capacity + i`.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Tree:
    capacity: int
    """The number of leaves, a power of two."""

    def path(self, leaf: int) -> list[int]:
        """The nodes from the root down to the leaf."""
        node = self.capacity + leaf
        return [node >> height for height in reversed(range(node.bit_length()))]

    def leaves(self, node: int) -> range:
        height = self.capacity.bit_length() - node.bit_length()
        first = (node << height) - self.capacity
        return range(first, first + (1 << height))

    def cover(self, revoked: Sequence[int], within: range | None = None) -> Iterator[int]:
        """KUNodes: the fewest nodes that span exactly the leaves not in `revoked`, which is sorted.

        They come from left to right, and only those that touch `within`. The paper returns the root
        when every leaf is revoked, which would readmit everyone. Here that cover is empty.
        """
        within = range(self.capacity) if within is None else within
        for gap in range(bisect_left(revoked, within.start), bisect_left(revoked, within.stop) + 1):
            leaf = revoked[gap - 1] + 1 if gap else 0
            stop = revoked[gap] if gap < len(revoked) else self.capacity
            while leaf < min(stop, within.stop):
                # The largest subtree that starts at this leaf and fits in the gap.
                size = min(leaf & -leaf or self.capacity, 1 << (stop - leaf).bit_length() - 1)
                if leaf + size > within.start:
                    yield (self.capacity + leaf) // size
                leaf += size
