"""Rules out a key for a capsule by computing one point, where `C0` has six or nine. It never opens anything.

Opening compares `C0` with what σ says it should be, point by point. The sieve compares one weighted sum of each side's
points. That is the test of batch verification again, as in `batch_check`, with weights of full size. They are drawn
here, stay secret, and meet only constant-time multiplications.

All points are in the subgroup, so if the two sides differ in any point, the sums agree with a chance of 1/r. The sieve
thus answers as the whole comparison would, and its answer tells a sender or a watcher of the time nothing new.
Comparing the first point alone would not do: a sender could alter the others, and learn from the time whether it had
guessed their pairing with the key.
"""

import os
from hmac import compare_digest

from keytide.scheme.backend import G1_SIZE, G1Vector, Gt
from keytide.scheme.derive import derive_scalars
from keytide.scheme.kem import Capsule, Kem


class Sieve:
    def __init__(self, kem: Kem) -> None:
        self.kem = kem
        self._weights = derive_scalars("sieve-weights", kem.public.scheme.dimension, os.urandom(32))
        # The sum is linear, so that of any `C0` comes from those of the bases. All identities share their tables.
        self._bases = [self._weighted_sum(base) for base in kem.public.bases]

    def _weighted_sum(self, vector: G1Vector) -> G1Vector:
        backend, encoded = self.kem.public.backend, vector.encode()
        points = [backend.decode_g1(encoded[i : i + G1_SIZE]) for i in range(0, len(encoded), G1_SIZE)]
        return backend.combine(points, self._weights)

    def sum_of(self, capsule: Capsule) -> bytes:
        """It is as secret as the weights."""
        return self._weighted_sum(capsule.c0).encode()

    def passes(self, capsule: Capsule, its_sum: bytes, identity: int, period: int, shared: Gt) -> bool:
        """Whether `Kem.decapsulate` would open it with a key K for which `shared` is `e(C0, K)`."""
        z = self.kem.claimed_z(capsule, identity, period, shared)
        expected = self.kem.public.combine(self._bases, z, (1, identity, period))
        return compare_digest(expected.encode(), its_sum)
