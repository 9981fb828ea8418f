import random
from itertools import product

import pytest

from keytide.native import core
from keytide.schemas.parameters import DIMENSIONS
from keytide.scheme import ribe
from keytide.scheme.backend import G2_SIZE, ORDER, BackendError, load_backend
from keytide.scheme.dual_bases import dual_bases
from keytide.scheme.kem import Kem
from keytide.scheme.tree import Tree

BLST = load_backend("blst")
TREE = Tree(8)
ALICE, BOB, PERIOD = 2**200 + 1, 2**201 + 7, 500_000


class World:
    def __init__(self, scheme, seed=b"s" * 32, backend=BLST):
        self.scheme = scheme
        self.public, self.master = ribe.setup(scheme, backend, seed)
        self.secret = backend.power(self.public.gt_alpha, 12345)

    def key(self, identity, leaf):
        return ribe.pri_key_gen(self.master, TREE, identity, leaf)

    def update(self, period=PERIOD, revocations=None):
        return ribe.key_upd(self.master, TREE, period, revocations or {})

    def encrypt(self, identity=ALICE, period=PERIOD):
        z = [random.Random(block).randrange(ORDER) for block in range(self.scheme.blocks)]
        return ribe.enc(self.public, identity, period, self.secret, z)

    def opens(self, ciphertext, *vectors):
        first, *rest = map(BLST.decode_g2, vectors)
        return ribe.dec(BLST, sum(rest, first), ciphertext).encode() == self.secret.encode()


@pytest.fixture(scope="module", params=[ribe.SXDH, ribe.DLIN], ids=["sxdh", "dlin"])
def world(request):
    return World(request.param)


def test_sizes_are_those_of_the_papers_table_1(world):
    parameters, vector = {"sxdh": (19, 6), "dlin": (55, 9)}[world.scheme.name]
    assert len([world.public.gt_alpha]) + sum(map(len, world.public.bases)) == parameters
    nodes = [*world.key(ALICE, 3).values(), *world.update(revocations={1: 0}).values()]
    assert [len(BLST.decode_g2(node)) for node in nodes] == [vector] * (4 + 3)
    assert len(world.encrypt()[1]) == vector == DIMENSIONS[world.scheme.name]


def test_merged_key_equals_the_papers_12_or_18_pairings(world):
    key, update, (c, c0) = world.key(ALICE, 3), world.update(), world.encrypt()
    doubled, halves = BLST.decode_g1(c0.encode() * 2), BLST.decode_g2(key[1] + update[1])
    assert len(halves) == {"sxdh": 12, "dlin": 18}[world.scheme.name]
    as_printed = c / core.Gt.pair_plainly(doubled, halves)
    merged = ribe.dec(BLST, ribe.dec_key_gen(BLST.decode_g2, key, update), (c, c0))
    assert merged.encode() == as_printed.encode() == world.secret.encode()


def test_bases_are_dual(world):
    basis, duals, psi = dual_bases(b"x" * 32, world.scheme.dimension)
    for (i, d), (j, dual) in product(enumerate(basis), enumerate(duals)):
        assert sum(a * b for a, b in zip(d, dual, strict=True)) % ORDER == (psi if i == j else 0)


def test_wrong_name_period_node_or_authority_does_not_open(world):
    ciphertext, key, update = world.encrypt(), world.key(ALICE, 3), world.update()
    stranger = World(world.scheme, b"t" * 32)
    assert world.opens(ciphertext, key[1], update[1])
    assert not world.opens(ciphertext, world.key(BOB, 3)[1], update[1])
    assert not world.opens(ciphertext, key[1], world.update(PERIOD + 1)[1])
    assert not world.opens(ciphertext, key[2], update[1])
    assert not world.opens(ciphertext, stranger.key(ALICE, 3)[1], stranger.update()[1])
    assert not world.opens(ciphertext, key[1], stranger.update()[1])


def test_revoked_key_opens_nothing_with_any_node_of_a_later_update(world):
    key, revocations = world.key(ALICE, 3), ribe.key_rev({}, [3], PERIOD)
    assert ribe.dec_key_gen(BLST.decode_g2, key, world.update(PERIOD - 1, revocations)) is not None
    for period in (PERIOD, PERIOD + 1):
        update, ciphertext = world.update(period, revocations), world.encrypt(period=period)
        assert len(update) == 3 and ribe.dec_key_gen(BLST.decode_g2, key, update) is None
        assert not any(world.opens(ciphertext, *pair) for pair in product(key.values(), update.values()))


def test_two_revoked_holders_who_pool_their_nodes_open_nothing(world):
    nodes = [*world.key(ALICE, 3).values(), *world.key(BOB, 4).values()]
    update = world.update(revocations={3: 0, 4: 0})
    for ciphertext in (world.encrypt(ALICE), world.encrypt(BOB)):
        assert not any(world.opens(ciphertext, *pair) for pair in product(nodes, update.values()))
        pooled = product(nodes[:4], nodes[4:], update.values())
        assert not any(world.opens(ciphertext, *triple) for triple in pooled)


def test_a_busy_periods_shortcut_gives_the_same_vector(world):
    for z in (0, 1, ORDER - 1, 2**250 + 9):
        public, scalars = ribe.setup(world.scheme, BLST, b"s" * 32)[0], [z] * world.scheme.blocks
        assert len({public.c0(ALICE, PERIOD, scalars).encode() for _ in range(130)}) == 1


def test_a_revocation_is_never_put_off():
    assert ribe.key_rev(ribe.key_rev({}, [1], 5), [1, 2], 9) == {1: 5, 2: 9}


@pytest.mark.parametrize("half", ["key_nodes", "update_nodes"])
def test_three_names_or_periods_are_not_on_one_line(world, half):
    """With a repeated r they would be, and two updates would give the update of any other period."""
    first, second, third = (BLST.decode_g2(getattr(world.master, half)(x, [1])[1]) for x in (1, 2, 3))
    assert (first + third).encode()[:G2_SIZE] != (second + second).encode()[:G2_SIZE]


def test_kem_refuses_a_capsule_that_was_not_made_from_its_sigma(world, monkeypatch):
    kem = Kem(world.public, b"f" * 32)
    key = ribe.dec_key_gen(BLST.decode_g2, world.key(ALICE, 3), world.update())
    capsule, secret = kem.encapsulate(ALICE, PERIOD, b"o" * 32)
    assert kem.decapsulate(kem.decode(capsule), ALICE, PERIOD, key) == secret
    assert Kem(world.public, b"g" * 32).decapsulate(kem.decode(capsule), ALICE, PERIOD, key) is None
    with monkeypatch.context() as patch:
        patch.setattr(Kem, "_z", lambda *_: [7] * world.scheme.blocks)
        chosen, _ = kem.encapsulate(ALICE, PERIOD, b"o" * 32)
    assert kem.decapsulate(kem.decode(chosen), ALICE, PERIOD, key) is None


def test_each_backend_opens_what_the_other_made(world):
    reference = World(world.scheme, backend=load_backend("py_ecc"))
    assert reference.public.encode() == world.public.encode()
    for maker, opener in ((reference, world), (world, reference)):
        key, update = maker.master.key_nodes(ALICE, [5]), maker.master.update_nodes(PERIOD, [5])
        capsule, secret = Kem(maker.public, b"f").encapsulate(ALICE, PERIOD, random.Random(1).randbytes(32))
        kem, merged = Kem(opener.public, b"f"), ribe.dec_key_gen(opener.public.backend.decode_g2, key, update)
        assert kem.decapsulate(kem.decode(capsule), ALICE, PERIOD, merged) == secret


def test_an_unknown_backend_is_an_error(monkeypatch):
    monkeypatch.setenv("KEYTIDE_BACKEND", "fastest")
    with pytest.raises(BackendError, match="blst or py_ecc"):
        load_backend()
