"""Each fast routine against blst's plain one. A value that has just been decoded has no table yet."""

from functools import reduce
from operator import mul

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from keytide.native import core
from keytide.scheme import blst_backend as blst
from keytide.scheme import ribe
from keytide.scheme.backend import ORDER

# Beside the plain edges: scalars whose last addition is a doubling, or whose top window wraps around r.
EDGES = [0, 1, 2, ORDER - 1, ORDER - 2, 2**255 - ORDER, 2**254, (ORDER + 1) // 2]
EDGES += [
    (sign * digit << shift) % ORDER
    for sign in (1, -1)
    for digit in (2, 6, 14, 30)
    for shift in (160, 192, 240, 250, 252)
]
scalars = st.sampled_from(EDGES) | st.integers(0, ORDER - 1)
vectors = st.lists(scalars, min_size=6, max_size=6)
BASES = [[3 + i + 10 * row for i in range(6)] for row in range(3)]


@pytest.fixture(scope="module")
def warm():
    bases, element = [blst.g1(row) for row in BASES], blst.pair(blst.g1([1]), blst.g2([1]))
    for _ in range(50):
        blst.combine(bases, [1, 1, 1]), blst.power(element, 1), blst.g2([1])
    return bases, element


@given(st.lists(scalars, min_size=3, max_size=3))
@example([0, 0, 0])
@example([1, 0, ORDER - 1])
def test_g1_tables(warm, weights):
    plain = blst.g1([sum(map(mul, weights, column)) for column in zip(*BASES, strict=True)]).encode()
    cold = [blst.g1(row) for row in BASES]
    assert blst.combine(warm[0], weights).encode() == blst.combine(cold, weights).encode() == plain
    assert blst.combine([warm[0][0], cold[1], warm[0][2]], weights).encode() == plain


@given(st.lists(scalars, min_size=1, max_size=40))
@example(EDGES)
def test_g2_table_and_affine_batches(warm, exponents):
    packed = b"".join(exponent.to_bytes(32, "little") for exponent in exponents)
    assert blst.g2(exponents).encode() == core.G2Vector.from_scalars_plainly(packed).encode()


@given(scalars)
@example(0)
@example(1)
@example(ORDER - 1)
def test_gt_powers(warm, exponent):
    plain = core.Gt.pair_plainly(blst.g1([exponent]), blst.g2([1])).encode()
    assert blst.power(warm[1], exponent).encode() == plain
    assert blst.power(blst.decode_gt(warm[1].encode()), exponent).encode() == plain


@given(vectors, vectors)
@example([0, 1, ORDER - 1, 0, 1, 2], [1, ORDER - 1, 0, 0, 1, 3])
@example([0] * 6, [0] * 6)
def test_shared_miller_loop_before_and_after_its_lines_are_made_normal(left, right):
    left, right = blst.g1(left), blst.g2(right)
    assert {blst.pair(left, right).encode() for _ in range(6)} == {core.Gt.pair_plainly(left, right).encode()}


@given(st.lists(st.lists(scalars, min_size=2, max_size=2), min_size=1, max_size=40), st.data())
def test_public_sums(rows, data):
    weight = data.draw(st.sampled_from([scalars, st.integers(0, 2**70), st.integers(0, 1)]))
    weights = data.draw(st.lists(weight, min_size=len(rows), max_size=len(rows)))
    plain = blst.g2([sum(map(mul, weights, column)) for column in zip(*rows, strict=True)])
    assert blst.combine_public(list(map(blst.g2, rows)), weights).encode() == plain.encode()


@given(vectors, st.lists(scalars.filter(bool), min_size=6, max_size=6))
@example([1, 1, 0, 2, 5, 1], [1, ORDER - 1, 4, 3, 9, 2])
def test_adding_an_encoded_vector(left, right):
    plain, other = blst.g2(left) + blst.g2(right), blst.g1(BASES[0])
    fast = blst.g2(left).add_encoded(blst.g2(right).encode())
    assert fast.encode() == plain.encode()
    assert {blst.pair(other, fast).encode() for _ in range(6)} == {core.Gt.pair_plainly(other, plain).encode()}


@pytest.mark.parametrize("scheme", ribe.SCHEMES.values(), ids=ribe.SCHEMES)
def test_folded_bases(scheme):
    public, _ = ribe.setup(scheme, blst, bytes(32))
    z = [ORDER - 5, 77][: scheme.blocks]
    for identity, period in [(9, period) for period in range(120)] + [(9, 4)] * 120 + [(8, 4)]:
        plain = public.combine(public.bases, z, (1, identity, period)).encode()
        assert public.own_c0(identity, period, z).encode() == public.c0(identity, period, z).encode() == plain
    assert public._folds.of_identity(9) and public._folds.of_both(9, 4) and public._folds.of_period(4)


@given(vectors, vectors)
@example([1, 1, 0, 0, 5, 1], [1, ORDER - 1, 0, 3, 0, 2])
def test_g2_addition(left, right):
    assert (blst.g2(left) + blst.g2(right)).encode() == blst.g2(list(map(sum, zip(left, right, strict=True)))).encode()


def test_gt_multiplies_and_divides(warm):
    powers = [blst.power(warm[1], exponent) for exponent in (2, 3, 4)]
    assert (reduce(mul, powers) / powers[0]).encode() == blst.power(warm[1], 7).encode()
