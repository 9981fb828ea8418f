"""Checks that the updates of one node give working keys, for any number of periods, with three products of pairings.

A node U of period t proves itself, and needs no signature:

    e(C0(id, t, z), private) · e(C0(id′, t, z), U) = (gT^α)^z        for a random id′, and a random z for each block

The random id′ matters. With the holder's own id, a host could serve a node that passes for one name only, and so learn
who asks.

Many periods take the small-exponents test of batch verification: each equation is raised to a random 64-bit weight, and
all are multiplied. Updates that are in the subgroup, and of which any is wrong, pass with a chance of 2^-64. `C0(t)` is
`C0(first) + (t − first)·step`, so the product falls into three parts. The private key is only ever paired: the sums,
whose time depends on their input, are of public updates alone.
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
    (stranger,) = derive_scalars("batch-id", 1, randomness)
    weights = [scalar % _WEIGHTS for scalar in derive_scalars("batch-weights", len(updates), randomness)]
    step_weights = list(map(mul, weights, (period - first for period in updates)))

    own_c0, strangers_c0 = (public.combine(public.bases, z, (1, each, first)) for each in (identity, stranger))
    step = public.combine(public.bases, z, (0, 0, 1))
    product = backend.pair(backend.combine([own_c0, step], [sum(weights), sum(step_weights)]), private)
    product *= backend.pair(strangers_c0, backend.combine_public(vectors, weights))
    if any(step_weights):
        product *= backend.pair(step, backend.combine_public(vectors, step_weights))
    return product.encode() == backend.power(public.gt_alpha, z[0] * sum(weights)).encode()
