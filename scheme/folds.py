"""Bases with a name or a period multiplied in, which leaves fewer multiplications for each `C0`.

A block's `d1 + id·d2 + t·d3` has three terms. Each fold needs tables of its own, of about 500 kB a block, so it is
made only for what is in heavy use, and few are kept. Until then a lookup gives None.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import count

from keytide.scheme.backend import Backend, G1Vector

_HEAVY_USE = 100
_PERIODS = 8
_IDENTITIES = 17
"""A name and the most groups that it can have."""


def _when_in_heavy_use(fold: Callable[..., list[G1Vector]], kept: int) -> Callable[..., list[G1Vector] | None]:
    uses: Callable[..., Iterator[int]] = lru_cache(kept)(lambda *_: count())
    cached_fold = lru_cache(kept)(fold)
    return lambda *values: cached_fold(*values) if next(uses(*values)) >= _HEAVY_USE else None


class Folds:
    def __init__(self, backend: Backend, bases: Sequence[G1Vector]) -> None:
        self._combine = backend.combine
        self._blocks = list(zip(bases[::3], bases[1::3], bases[2::3], strict=True))
        self.of_period = _when_in_heavy_use(self._with_period, _PERIODS)
        self.of_identity = _when_in_heavy_use(self._with_identity, _IDENTITIES)
        self.of_both = _when_in_heavy_use(self._with_both, 2 * _IDENTITIES)

    def _with_period(self, period: int) -> list[G1Vector]:
        """`d1 + t·d3` and `d2` of each block."""
        return [base for d1, d2, d3 in self._blocks for base in (self._combine([d1, d3], [1, period]), d2)]

    def _with_identity(self, identity: int) -> list[G1Vector]:
        """`d1 + id·d2` and `d3` of each block."""
        return [base for d1, d2, d3 in self._blocks for base in (self._combine([d1, d2], [1, identity]), d3)]

    def _with_both(self, identity: int, period: int) -> list[G1Vector]:
        return [self._combine(block, [1, identity, period]) for block in self._blocks]
