import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytide.scheme.tree import Tree


def brute_force_cover(capacity, revoked_mask):
    """Every node with no revoked leaf below it whose parent has one."""
    clean = [False] * (2 * capacity)
    for node in range(2 * capacity - 1, 0, -1):
        clean[node] = (
            not revoked_mask >> (node - capacity) & 1 if node >= capacity else clean[2 * node] and clean[2 * node + 1]
        )
    return [node for node in range(1, 2 * capacity) if clean[node] and not clean[node // 2]]


@pytest.mark.parametrize("capacity", [1, 2, 4, 8, 16])
def test_cover_matches_brute_force_for_every_revoked_set(capacity):
    tree = Tree(capacity)
    for mask in range(2**capacity):
        revoked = [leaf for leaf in range(capacity) if mask >> leaf & 1]
        assert sorted(tree.cover(revoked)) == brute_force_cover(capacity, mask)


def test_cover_is_the_root_for_none_and_empty_for_all():
    assert list(Tree(8).cover([])) == [1]
    assert list(Tree(8).cover(range(8))) == []


@pytest.mark.parametrize("capacity", [2**20, 2**32])
@pytest.mark.parametrize("count", [1, 100, 3000])
def test_cover_keeps_the_papers_bound_on_large_trees(capacity, count):
    tree, revoked = Tree(capacity), sorted(random.Random(count).sample(range(capacity), count))
    cover = list(tree.cover(revoked))
    assert len(cover) <= count * math.log2(capacity / count)
    assert sum(len(tree.leaves(node)) for node in cover) == capacity - count
    assert not set(cover) & {node for leaf in revoked for node in tree.path(leaf)}


@given(st.sets(st.integers(0, 63)), st.integers(0, 63), st.integers(1, 64))
def test_cover_within_a_range_is_the_nodes_that_touch_it(revoked, start, length):
    tree, within = Tree(64), range(start, min(64, start + length))
    touching = [node for node in tree.cover(sorted(revoked)) if set(tree.leaves(node)) & set(within)]
    assert list(tree.cover(sorted(revoked), within)) == touching
