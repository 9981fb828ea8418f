"""The sieve must answer as the whole check of `C0` does."""

import pytest

from keytide.scheme import blst_backend as blst
from keytide.scheme import ribe
from keytide.scheme.backend import load_backend
from keytide.scheme.kem import Kem, _mask
from keytide.scheme.sieve import Sieve

ALICE, BOB, PERIOD, SIGMA = 2**200 + 1, 2**201 + 7, 500_000, b"o" * 32


@pytest.fixture(scope="module", params=ribe.SCHEMES.values(), ids=ribe.SCHEMES)
def authority(request):
    public, master = ribe.setup(request.param, blst, bytes(32))
    return Kem(public, b"f" * 32), master


def halves(master, identity, period):
    return blst.decode_g2(master.key_nodes(identity, [1])[1]), blst.decode_g2(master.update_nodes(period, [1])[1])


def test_it_passes_only_the_key_that_opens_before_and_after_it_has_tables(authority):
    kem, master = authority
    sieve, capsule = Sieve(kem), kem.decode(kem.encapsulate(ALICE, PERIOD, SIGMA)[0])
    its_sum = sieve.sum_of(capsule)
    for identity, period in [(ALICE, PERIOD), (BOB, PERIOD), (ALICE, PERIOD + 1)]:
        private, update = halves(master, identity, period)
        shared = blst.pair(capsule.c0, private) * blst.pair(capsule.c0, update)
        assert shared.encode() == blst.pair(capsule.c0, private + update).encode()
        answers = {sieve.passes(capsule, its_sum, identity, period, shared) for _ in range(20)}
        opens = kem.decapsulate(capsule, identity, period, private + update) is not None
        assert answers == {opens} == {(identity, period) == (ALICE, PERIOD)}


def test_no_point_goes_unchecked_even_if_the_sender_has_guessed_the_pairing(authority):
    kem, master = authority
    sieve, dimension = Sieve(kem), kem.public.scheme.dimension
    private, update = halves(master, ALICE, PERIOD)
    honest = kem.decode(kem.encapsulate(ALICE, PERIOD, SIGMA)[0]).c0
    one_point = [[int(i == place) for i in range(dimension)] for place in range(dimension)]
    for change in ([0] * dimension, *one_point, [1, -1] + [0] * (dimension - 2)):
        c0 = honest + blst.g1(change)
        shared = blst.pair(c0, private + update)
        capsule = kem.decode(c0.encode() + _mask(SIGMA, shared, c0.encode()))
        assert sieve.passes(capsule, sieve.sum_of(capsule), ALICE, PERIOD, shared) == (not any(change))


def test_each_sieve_has_weights_of_its_own(authority):
    kem, _ = authority
    capsule = kem.decode(kem.encapsulate(ALICE, PERIOD, SIGMA)[0])
    assert Sieve(kem).sum_of(capsule) != Sieve(kem).sum_of(capsule)


def test_both_backends_give_the_same_sums(monkeypatch):
    monkeypatch.setattr("os.urandom", bytes)
    public, _ = ribe.setup(ribe.SXDH, blst, bytes(32))
    encoded, _ = Kem(public, b"f").encapsulate(ALICE, PERIOD, SIGMA)
    shared = blst.power(public.gt_alpha, Kem(public, b"f")._z(SIGMA, ALICE, PERIOD)[0]).encode()
    sums = set()
    for backend in (blst, load_backend("py_ecc")):
        kem = Kem(ribe.PublicKey.decode(ribe.SXDH, backend, *public.encode()), b"f")
        sieve, capsule = Sieve(kem), kem.decode(encoded)
        sums.add(its_sum := sieve.sum_of(capsule))
        assert sieve.passes(capsule, its_sum, ALICE, PERIOD, backend.decode_gt(shared))
    assert len(sums) == 1
