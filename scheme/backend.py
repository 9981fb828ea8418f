"""The small interface of point vectors that the scheme is written over.

Both backends give identical bytes. Every `decode_*` raises `ValueError`, naming the fault, for
anything but the canonical encoding of subgroup elements other than the identity.
"""

import os
from collections.abc import Sequence
from importlib import import_module
from typing import Any, Protocol, Self, cast

ORDER = 0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001
G1_SIZE = 48
G2_SIZE = 96
GT_SIZE = 576


class G1Vector(Protocol):
    def encode(self) -> bytes: ...
    def __len__(self) -> int: ...
    def __add__(self, other: Self, /) -> Self: ...


class G2Vector(Protocol):
    def encode(self) -> bytes: ...
    def __len__(self) -> int: ...
    def __add__(self, other: Self, /) -> Self: ...
    def add_encoded(self, data: bytes, /) -> Self:
        """`self + decode_g2(data)`, with the same checks. It is quicker for a sum that is about to be paired."""
        ...


class Gt(Protocol):
    def encode(self) -> bytes: ...
    def __mul__(self, other: Self, /) -> Self: ...
    def __truediv__(self, other: Self, /) -> Self: ...


class Backend(Protocol):
    """Scalars are any integers. Values of one backend never go to the other, except as bytes."""

    def g1(self, exponents: Sequence[int]) -> G1Vector: ...
    def g2(self, exponents: Sequence[int]) -> G2Vector: ...
    def combine(self, bases: Sequence[Any], weights: Sequence[int]) -> G1Vector: ...
    def combine_public(self, vectors: Sequence[Any], weights: Sequence[int]) -> G2Vector:
        """It is not constant time, so it is never given a secret."""
        ...

    def times(self, vector: Any, factor: int) -> G2Vector:
        """For a vector that is a secret."""
        ...

    def pair(self, left: Any, right: Any) -> Gt: ...
    def power(self, base: Any, exponent: int) -> Gt: ...
    def decode_g1(self, data: bytes) -> G1Vector: ...
    def decode_g2(self, data: bytes) -> G2Vector: ...
    def decode_g2_to_pair(self, data: bytes) -> G2Vector:
        """`decode_g2`, with the same checks. It is quicker for a vector that is about to be paired."""
        ...

    def decode_gt(self, data: bytes) -> Gt: ...


class BackendError(ImportError):
    """The chosen backend does not exist."""


def load_backend(name: str | None = None) -> Backend:
    """The named backend, or `KEYTIDE_BACKEND`, or blst. Never falls from one to the other."""
    name = name or os.environ.get("KEYTIDE_BACKEND") or "blst"
    if name not in ("blst", "py_ecc"):
        raise BackendError(f"KEYTIDE_BACKEND is {name!r}; it must be blst or py_ecc")
    return cast(Backend, import_module(f"keytide.scheme.{name}_backend"))
