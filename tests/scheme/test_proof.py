"""The Schnorr proof of a period key."""

import itertools
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytide.native import core
from keytide.scheme import blst_backend as blst
from keytide.scheme import ribe
from keytide.scheme.backend import ORDER
from keytide.scheme.proof import Subject, Witness, holds, prove
from keytide.scheme.tree import Tree

TREE, PERIOD, NAME, GROUP = Tree(4), 9, 2**250 + 1, 2**251 + 3
STUCK = bytes(32)


@pytest.fixture(scope="module", params=ribe.SCHEMES.values(), ids=ribe.SCHEMES)
def keys(request):
    return ribe.setup(request.param, blst, b"s" * 32)


def witness(keys, identity, period=PERIOD, leaf=0, revoked=()):
    public, master = keys
    update = ribe.key_upd(master, TREE, period, dict.fromkeys(revoked, 0))
    key = ribe.dec_key_gen(blst.decode_g2, ribe.pri_key_gen(master, TREE, identity, leaf), update)
    return Witness(public, identity, period, key)


def subject(*identities, **changes):
    return replace(Subject("file", b"f" * 32, PERIOD, identities, b"d" * 32), **changes)


OTHERS = [{"purpose": "token"}, {"fingerprint": b"g" * 32}, {"period": PERIOD + 1}, {"digest": b"e" * 32}]


def test_a_proof_holds_for_its_own_subject_alone(keys):
    proof = prove(keys[0], subject(NAME, GROUP), [witness(keys, NAME), witness(keys, GROUP)], STUCK)
    assert holds(keys[0], subject(NAME, GROUP), *proof)
    assert not any(holds(keys[0], subject(NAME, GROUP, **change), *proof) for change in OTHERS)
    assert not holds(keys[0], subject(GROUP, NAME), proof[0], proof[1][::-1])
    assert not holds(keys[0], subject(NAME), proof[0], proof[1][:1])


def test_the_key_of_another_name_or_period_proves_nothing(keys):
    for other in (witness(keys, GROUP), witness(keys, NAME, PERIOD - 1)):
        wrong = Witness(keys[0], NAME, PERIOD, other.key)
        assert not holds(keys[0], subject(NAME), *prove(keys[0], subject(NAME), [wrong], STUCK))


def test_no_sum_of_a_revoked_keys_node_and_an_updates_node_proves_anything(keys):
    public, master = keys
    private, update = ribe.pri_key_gen(master, TREE, NAME, 0), ribe.key_upd(master, TREE, PERIOD, {0: PERIOD})
    for mine, theirs in itertools.product(private.values(), update.values()):
        guess = Witness(public, NAME, PERIOD, blst.decode_g2(mine) + blst.decode_g2(theirs))
        assert not holds(public, subject(NAME), *prove(public, subject(NAME), [guess], STUCK))


def test_no_r_meets_two_challenges_though_the_random_source_is_stuck(keys):
    name, group, by_another_node = witness(keys, NAME), witness(keys, GROUP), witness(keys, GROUP, revoked=[3])
    cases = [(subject(NAME, **change), [name]) for change in [{}, *OTHERS]]
    cases += [(subject(NAME, GROUP), [name, each]) for each in (group, by_another_node)]
    cases += [(subject(GROUP, NAME), [group, name]), (subject(NAME, NAME), [name, name])]
    nonces = []
    for each, witnesses in cases:
        challenge, responses = prove(keys[0], each, witnesses, STUCK)
        for own, response in zip(witnesses, responses, strict=True):
            nonces.append((blst.decode_g2(response) + blst.times(own.key, -int.from_bytes(challenge))).encode())
    assert len(set(nonces)) == len(nonces) == 13


def test_proofs_stay_true_once_every_table_is_built(keys):
    own = witness(keys, NAME)
    first = prove(keys[0], subject(NAME), [own], STUCK)
    for number in range(120):
        assert holds(keys[0], subject(NAME), *prove(keys[0], subject(NAME), [own], bytes([number]) * 32))
    assert prove(keys[0], subject(NAME), [own], STUCK) == first


def test_a_response_of_the_wrong_length_is_refused(keys):
    challenge, (response,) = prove(keys[0], subject(NAME), [witness(keys, NAME)], STUCK)
    for responses in ([], [response[96:]], [response, response]):
        with pytest.raises(ValueError, match="right length"):
            holds(keys[0], subject(NAME), challenge, responses)


IN_HEAVY_USE = blst.g2([3, 5, 7])


@given(st.integers(0, ORDER - 1) | st.integers(0, 2**128))
def test_a_multiple_is_the_same_as_blsts_plain_one(factor):
    plain = b"".join((factor * k % ORDER).to_bytes(32, "little") for k in (3, 5, 7))
    expected = core.G2Vector.from_scalars_plainly(plain).encode()
    assert blst.times(IN_HEAVY_USE, factor).encode() == blst.times(blst.g2([3, 5, 7]), factor).encode() == expected
