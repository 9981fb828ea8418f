"""The reference backend: py_ecc, which shares no code with blst. Slow, and not constant time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from py_ecc.bls import g2_primitives as codec
from py_ecc.fields import optimized_bls12_381_FQ12 as FQ12
from py_ecc.optimized_bls12_381 import optimized_curve as curve
from py_ecc.optimized_bls12_381 import optimized_pairing as pairings

from keytide.scheme.backend import G1_SIZE, G2_SIZE, GT_SIZE, ORDER


@dataclass(frozen=True, repr=False)
class Vector:
    points: tuple[Any, ...]
    compress: Callable[[Any], bytes]

    def encode(self) -> bytes:
        return b"".join(map(self.compress, self.points))

    def __len__(self) -> int:
        return len(self.points)

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(tuple(curve.add(a, b) for a, b in zip(self.points, other.points, strict=True)), self.compress)

    def add_encoded(self, data: bytes) -> "Vector":
        return self + decode_g2(data)


@dataclass(frozen=True, repr=False)
class Gt:
    """py_ecc keeps Fp12 flat, as Fp[w]/(w^12 − 2w^6 + 2). The format's k-th coefficient
    a + b·u stands there as (a − b)·w^k + b·w^(k+6)."""

    value: FQ12

    def encode(self) -> bytes:
        flat = [int(coefficient) for coefficient in self.value.coeffs]
        parts = (part for k in range(6) for part in (flat[k] + flat[k + 6], flat[k + 6]))
        return b"".join((part % FQ12.field_modulus).to_bytes(48) for part in parts)

    def __mul__(self, other: "Gt") -> "Gt":
        return Gt(self.value * other.value)

    def __truediv__(self, other: "Gt") -> "Gt":
        return Gt(self.value / other.value)


def _times(points: Sequence[Any], scalars: Sequence[int]) -> tuple[Any, ...]:
    return tuple(curve.multiply(point, scalar % ORDER) for point, scalar in zip(points, scalars, strict=True))


def g1(exponents: Sequence[int]) -> Vector:
    return Vector(_times([curve.G1] * len(exponents), exponents), codec.G1_to_pubkey)


def g2(exponents: Sequence[int]) -> Vector:
    return Vector(_times([curve.G2] * len(exponents), exponents), codec.G2_to_signature)


def combine(bases: Sequence[Vector], weights: Sequence[int]) -> Vector:
    columns = zip(*(base.points for base in bases), strict=True)
    return Vector(tuple(reduce(curve.add, _times(column, weights)) for column in columns), bases[0].compress)


combine_public = combine


def times(vector: Vector, factor: int) -> Vector:
    return combine([vector], [factor])


def pair(left: Vector, right: Vector) -> Gt:
    product = FQ12.one()
    for p, q in zip(left.points, right.points, strict=True):
        product *= pairings.pairing(q, p, final_exponentiate=False)
    value = pairings.final_exponentiate(product)
    # The format uses blst's pairing, which is this one to the power −3.
    return Gt(FQ12.one() / (value * value * value))


def power(base: Gt, exponent: int) -> Gt:
    return Gt(base.value ** (exponent % ORDER))


def _decode(data: bytes, size: int, decompress: Callable[[Any], Any], compress: Callable[[Any], bytes]) -> Vector:
    if len(data) % size:
        raise ValueError("a point has the wrong length")
    try:
        vector = Vector(tuple(decompress(data[i : i + size]) for i in range(0, len(data), size)), compress)
    except ValueError:
        raise ValueError("a point is not on the curve, or is not canonically encoded") from None
    if any(map(curve.is_inf, vector.points)):
        raise ValueError("a point is at infinity")
    if vector.encode() != data:
        raise ValueError("a point is not canonically encoded")
    if not all(map(codec.subgroup_check, vector.points)):
        raise ValueError("a point is outside the subgroup")
    return vector


def decode_g1(data: bytes) -> Vector:
    return _decode(data, G1_SIZE, codec.pubkey_to_G1, codec.G1_to_pubkey)


def decode_g2(data: bytes) -> Vector:
    return _decode(data, G2_SIZE, codec.signature_to_G2, codec.G2_to_signature)


decode_g2_to_pair = decode_g2


def decode_gt(data: bytes) -> Gt:
    if len(data) != GT_SIZE:
        raise ValueError("an element of GT has the wrong length")
    parts = [int.from_bytes(data[i : i + 48]) for i in range(0, GT_SIZE, 48)]
    element = Gt(FQ12([a - b for a, b in zip(parts[::2], parts[1::2], strict=True)] + parts[1::2]))
    if element.encode() != data:
        raise ValueError("an element of GT is not canonically encoded")
    if element.value**ORDER != FQ12.one():
        raise ValueError("an element of GT is outside the subgroup")
    if element.value == FQ12.one():
        raise ValueError("an element of GT is the identity")
    return element
