"""Checks update nodes that come with no signature. A node U of period t proves itself:

    e(C0(id, t, z), private) · e(C0(id′, t, z), U) = (gT^α)^z        for a random id′, and a random z for each block

The random id′ matters. With the holder's own id, a host could serve a node that passes for one name only, and so learn
who asks. Many periods are checked at once, as in `batch_check`.
"""

from collections.abc import Mapping
from operator import mul

from keytide.scheme.backend import G2Vector
from keytide.scheme.derive import derive_scalars
from keytide.scheme.ribe import PublicKey

_WEIGHTS = 2**64


def all_nodes_hold(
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
