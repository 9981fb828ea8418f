"""Checks that the updates of many periods all give working keys, with three products of pairings in all.

A period's key works if `e(C0(t), private + update(t)) = (gT^α)^z` for a random z. This is the small-exponents test
of batch verification: each equation is raised to a random 64-bit weight, and all are multiplied. Updates that are in
the subgroup, and of which any is wrong, pass with a chance of 2^-64.

`C0(t)` is `C0(first) + (t − first)·step`, so the product falls into three parts. The private key is only ever
paired: the sums, whose time depends on their input, are of public updates alone.
"""

from collections.abc import Mapping
from operator import mul

from keytide.scheme.backend import G2Vector
from keytide.scheme.derive import derive_scalars
from keytide.scheme.ribe import PublicKey

_WEIGHTS = 2**64


def all_keys_work(
    public: PublicKey, identity: int, private: G2Vector, updates: Mapping[int, G2Vector], randomness: bytes
) -> bool:
    """`private` and the `updates`, which go by period, are of one node. `randomness` is 32 fresh bytes."""
    backend, first, vectors = public.backend, min(updates), list(updates.values())
    z = derive_scalars("batch-z", public.scheme.blocks, randomness)
    weights = [scalar % _WEIGHTS for scalar in derive_scalars("batch-weights", len(updates), randomness)]
    step_weights = list(map(mul, weights, (period - first for period in updates)))

    first_c0 = public.combine(public.bases, z, (1, identity, first))
    step = public.combine(public.bases, z, (0, 0, 1))
    product = (
        backend.pair(backend.combine([first_c0, step], [sum(weights), sum(step_weights)]), private)
        * backend.pair(first_c0, backend.combine_public(vectors, weights))
        * backend.pair(step, backend.combine_public(vectors, step_weights))
    )
    return product.encode() == backend.power(public.gt_alpha, z[0] * sum(weights)).encode()
