from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from py_ecc.bls.g2_primitives import G1_to_pubkey, G2_to_signature
from py_ecc.bls.hash_to_curve import map_to_curve_G1, map_to_curve_G2
from py_ecc.fields import optimized_bls12_381_FQ as FQ
from py_ecc.fields import optimized_bls12_381_FQ2 as FQ2
from py_ecc.optimized_bls12_381 import optimized_curve as curve

from keytide.native import core
from keytide.scheme import blst_backend as blst
from keytide.scheme.backend import ORDER, load_backend

P = FQ.field_modulus
X = -0xD201000000010000
COFACTOR = (X**8 - 4 * X**7 + 5 * X**6 - 4 * X**4 + 6 * X**3 - 4 * X**2 - 4 * X + 13) // 9
G1, G2 = blst.g1([5]).encode(), blst.g2([5]).encode()
GT = blst.pair(blst.g1([5]), blst.g2([1])).encode()


def x_plus_p(encode):
    """A valid point, written with x + p in place of x."""
    point = next(p for k in range(1, 99) if int.from_bytes((p := encode([k]).encode())[:48]) % 2**381 + P < 2**381)
    return (int.from_bytes(point[:48]) + P).to_bytes(48) + point[48:]


CASES = [
    ("g1", b"\x80" + (1).to_bytes(47), "not on the curve"),
    ("g1", G1_to_pubkey(map_to_curve_G1(FQ(3))), "outside the subgroup"),
    ("g1", b"\xc0" + bytes(47), "at infinity"),
    ("g1", b"\xe0" + bytes(47), "not canonically"),
    ("g1", bytes([G1[0] & 0x7F]) + G1[1:], "not canonically"),
    ("g1", x_plus_p(blst.g1), "not canonically"),
    ("g1", G1 + G1[:-1], "wrong length"),
    ("g2", b"\x80" + (1).to_bytes(95), "not on the curve"),
    ("g2", G2 + G2_to_signature(map_to_curve_G2(FQ2([3, 4]))), "outside the subgroup"),
    ("g2", b"\xc0" + bytes(95), "at infinity"),
    ("g2", x_plus_p(blst.g2), "not canonically"),
    ("g2", G2[:48] + (int.from_bytes(G2[48:]) + P).to_bytes(48), "not canonically"),
    ("gt", (2).to_bytes(48) + bytes(528), "outside the subgroup"),
    ("gt", bytes(576), "outside the subgroup"),
    ("gt", (1).to_bytes(48) + bytes(528), "identity"),
    ("gt", (int.from_bytes(GT[:48]) + P).to_bytes(48) + GT[48:], "not canonically"),
    ("gt", GT[:-1], "wrong length"),
]


@pytest.mark.parametrize("backend", ["blst", "py_ecc"])
@pytest.mark.parametrize(("group", "data", "fault"), CASES, ids=[f"{group} {fault}" for group, _, fault in CASES])
def test_bad_element_is_refused(backend, group, data, fault):
    with pytest.raises(ValueError, match=fault):
        getattr(load_backend(backend), f"decode_{group}")(data)


@pytest.mark.parametrize("backend", ["blst", "py_ecc"])
@pytest.mark.parametrize(("data", "fault"), [case[1:] for case in CASES if case[0] == "g2"], ids=lambda _: "")
def test_adding_an_encoded_vector_refuses_the_same(backend, data, fault):
    with pytest.raises(ValueError, match=fault):
        load_backend(backend).g2([3] * (len(data) // 96)).add_encoded(data)


@pytest.mark.parametrize("prime", [13, 23, 2713, 11953, 262069])
def test_a_part_of_small_order_is_found_by_the_lines(prime):
    """With order 13 the loop meets the identity, where its formulas do not apply."""
    order = COFACTOR * ORDER
    while order % prime == 0:
        order //= prime
    small = curve.multiply(map_to_curve_G2(FQ2([3, 4])), order)
    assert COFACTOR % prime == 0 and not curve.is_inf(small)
    for own, other in [(0, 0), (3, 0), (3, 5), (3, ORDER - 3)]:
        with pytest.raises(ValueError, match="outside the subgroup"):
            blst.g2([own]).add_encoded(G2_to_signature(curve.add(small, curve.multiply(curve.G2, other))))


def test_gt_element_of_the_cyclotomic_group_but_not_of_order_r_is_refused():
    reference = load_backend("py_ecc")
    value = reference.FQ12(list(range(1, 13))) ** ((P**6 - 1) * (P**2 + 1))
    with pytest.raises(ValueError, match="outside the subgroup"):
        blst.decode_gt(reference.Gt(value).encode())


def test_native_code_refuses_bad_shapes_without_a_panic():
    one, two, scalar = blst.g1([1]), blst.g1([1, 2]), bytes(32)
    for call in (
        lambda: core.G1Vector.from_scalars(b"short"),
        lambda: core.G2Vector.from_scalars(ORDER.to_bytes(32, "little")),
        lambda: core.G1Vector.combine([one, two], scalar * 2),
        lambda: core.G1Vector.combine([one], b""),
        lambda: core.Gt.pair(two, blst.g2([1])),
        lambda: blst.g2([1]) + blst.g2([]),
        lambda: blst.g2([1]).add_encoded(G2 * 2),
        lambda: blst.combine_public([blst.g2([1]), blst.g2([1, 2])], [1, 1]),
        lambda: blst.combine_public([blst.g2([1])], []),
        lambda: blst.decode_gt(GT).power(b""),
    ):
        with pytest.raises(ValueError):
            call()
    for base in (blst.g1([]), blst.g1([0, 1])):
        assert {blst.combine([base], [1]).encode() for _ in range(40)} == {base.encode()}
    assert blst.combine([], []).encode() == blst.g2([]).encode() == b""


@given(st.sampled_from([48, 96, 576]).flatmap(lambda size: st.binary(min_size=size, max_size=size)))
def test_whatever_decodes_encodes_to_the_same_bytes(data):
    for decode in (blst.decode_g1, blst.decode_g2, blst.decode_gt):
        with suppress(ValueError):
            assert decode(data).encode() == data
