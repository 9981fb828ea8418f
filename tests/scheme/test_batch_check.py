import pytest

from keytide.scheme import blst_backend as blst
from keytide.scheme import ribe
from keytide.scheme.backend import ORDER, load_backend
from keytide.scheme.batch_check import all_keys_work

NAME, NODE, PERIODS = 12345, 3, [490_000, 490_001, 490_002, 490_007, 489_000]


@pytest.fixture(params=ribe.SCHEMES.values(), ids=ribe.SCHEMES)
def world(request):
    public, master = ribe.setup(request.param, blst, bytes(32))
    private = blst.decode_g2(master.key_nodes(NAME, [NODE])[NODE])
    return public, private, {period: blst.decode_g2(master.update_nodes(period, [NODE])[NODE]) for period in PERIODS}


def test_genuine_updates_pass_for_their_own_name_alone(world):
    public, private, updates = world
    assert all_keys_work(public, NAME, private, updates, b"a" * 32)
    assert not all_keys_work(public, NAME + 1, private, updates, b"a" * 32)


@pytest.mark.parametrize("period", PERIODS)
def test_one_wrong_point_fails_the_batch(world, period):
    public, private, updates = world
    updates[period] += blst.g2([0] * (public.scheme.dimension - 1) + [1])
    assert not all_keys_work(public, NAME, private, updates, b"a" * 32)


def test_faults_that_would_cancel_in_a_plain_sum_fail_it(world):
    public, private, updates = world
    for period, factor in zip(PERIODS, (1, ORDER - 2, 1), strict=False):  # Both of the plain sums stay as they were.
        updates[period] += blst.g2([factor] * public.scheme.dimension)
    assert not all_keys_work(public, NAME, private, updates, b"a" * 32)


def test_the_backends_give_the_same_public_sum():
    sums = [
        backend.combine_public([backend.g2([2, 3]), backend.g2([5, 7])], [11, 2**70]).encode()
        for backend in (blst, load_backend("py_ecc"))
    ]
    assert sums[0] == sums[1]
