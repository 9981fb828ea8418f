"""The default backend: blst, through the native extension."""

from collections.abc import Sequence

from keytide.native import core
from keytide.scheme.backend import ORDER

pair = core.Gt.pair
decode_g1 = core.G1Vector.decode
decode_g2 = core.G2Vector.decode
decode_g2_to_pair = core.G2Vector.decode_to_pair
decode_gt = core.Gt.decode


def _pack(scalars: Sequence[int]) -> bytes:
    return b"".join([(scalar % ORDER).to_bytes(32, "little") for scalar in scalars])


def g1(exponents: Sequence[int]) -> core.G1Vector:
    return core.G1Vector.from_scalars(_pack(exponents))


def g2(exponents: Sequence[int]) -> core.G2Vector:
    return core.G2Vector.from_scalars(_pack(exponents))


def combine(bases: Sequence[core.G1Vector], weights: Sequence[int]) -> core.G1Vector:
    return core.G1Vector.combine(bases, _pack(weights))


def combine_public(vectors: Sequence[core.G2Vector], weights: Sequence[int]) -> core.G2Vector:
    return core.G2Vector.combine_public(vectors, _pack(weights))


def times(vector: core.G2Vector, factor: int) -> core.G2Vector:
    return vector.times(_pack([factor]))


def power(base: core.Gt, exponent: int) -> core.Gt:
    return base.power(_pack([exponent]))
