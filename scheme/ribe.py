"""The seven algorithms of Chen, Lim, Ling, Su and Wang, "Anonymous and Adaptively Secure Revocable
IBE with Constant-Size Public Parameters". They are IND-CPA only: users get `kem`, never these.

Both constructions are made of blocks of three basis vectors. SXDH has one block in dimension 6,
and DLIN two in dimension 9. The first block shares α between key and update; the second shares 0.

    key     g2^((a + r·id) d*1 − r d*2)
    update  g2^((α − a + r'·t) d*1 − r' d*3)
    C0      g1^(z (d1 + id·d2 + t·d3))

The paper draws a, r and r' at random and stores a. Here they come from the seed, with all their
inputs: the same r for two names, or the same r' for two periods, would give the share away. That is also
why one leaf may hold several names: with one r for two of them, its holder could make the key of any.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import mul

from keytide.scheme.backend import G1_SIZE, G2_SIZE, Backend, G1Vector, G2Vector, Gt
from keytide.scheme.derive import derive_scalars
from keytide.scheme.dual_bases import dual_bases
from keytide.scheme.folds import Folds
from keytide.scheme.tree import Tree

Nodes = Mapping[int, bytes]
"""Encoded G2 vectors by node: a private key, or an update."""

RevocationList = Mapping[int, int]
"""For each revoked leaf, the first period that it is shut out of."""


@dataclass(frozen=True)
class Scheme:
    name: str
    blocks: int

    @property
    def dimension(self) -> int:
        return 3 * (self.blocks + 1)

    @property
    def node_size(self) -> int:
        return self.dimension * G2_SIZE

    @property
    def c0_size(self) -> int:
        return self.dimension * G1_SIZE


SXDH = Scheme("sxdh", 1)
DLIN = Scheme("dlin", 2)
SCHEMES = {scheme.name: scheme for scheme in (SXDH, DLIN)}


class PublicKey:
    def __init__(self, scheme: Scheme, backend: Backend, gt_alpha: Gt, bases: Sequence[G1Vector]) -> None:
        self.scheme = scheme
        self.backend = backend
        self.gt_alpha = gt_alpha
        self.bases = bases
        self._folds = Folds(backend, bases)

    def encode(self) -> tuple[bytes, bytes]:
        return self.gt_alpha.encode(), b"".join(base.encode() for base in self.bases)

    @classmethod
    def decode(cls, scheme: Scheme, backend: Backend, gt_alpha: bytes, bases: bytes) -> "PublicKey":
        size = scheme.c0_size
        if len(bases) != 3 * scheme.blocks * size:
            raise ValueError("the bases have the wrong length")
        vectors = [backend.decode_g1(bases[i : i + size]) for i in range(0, len(bases), size)]
        return cls(scheme, backend, backend.decode_gt(gt_alpha), vectors)

    def c0(self, identity: int, period: int, z: Sequence[int]) -> G1Vector:
        """For a sender, who has many names and few periods."""
        if folded := self._folds.of_period(period):
            return self.combine(folded, z, (1, identity))
        return self.combine(self.bases, z, (1, identity, period))

    def own_c0(self, identity: int, period: int, z: Sequence[int]) -> G1Vector:
        """The same for a holder, who has few names."""
        if folded := self._folds.of_both(identity, period):
            return self.combine(folded, z, (1,))
        if folded := self._folds.of_identity(identity):
            return self.combine(folded, z, (1, period))
        return self.combine(self.bases, z, (1, identity, period))

    def blocks_of(self, identity: int, period: int) -> list[G1Vector]:
        """`d1 + id·d2 + t·d3` of each block, which is `C0` with no z."""
        folded = self._folds.of_period(period)
        bases, factors = (folded, (identity,)) if folded else (self.bases, (identity, period))
        size = 1 + len(factors)
        blocks = (bases[i : i + size] for i in range(0, len(bases), size))
        return [first + self.backend.combine(others, factors) for first, *others in blocks]

    def combine(self, bases: Sequence[G1Vector], z: Sequence[int], factors: Sequence[int]) -> G1Vector:
        """Each block's bases, times its z and each base's factor."""
        return self.backend.combine(bases, [k * factor for k in z for factor in factors])


@dataclass(frozen=True, repr=False)
class MasterKey:
    scheme: Scheme
    backend: Backend
    seed: bytes
    alpha: int
    duals: Sequence[Sequence[int]]

    def key_nodes(self, identity: int, nodes: Iterable[int]) -> dict[int, bytes]:
        return self._nodes(nodes, identity, update=False)

    def update_nodes(self, period: int, nodes: Iterable[int]) -> dict[int, bytes]:
        return self._nodes(nodes, period, update=True)

    def _nodes(self, nodes: Iterable[int], x: int, *, update: bool) -> dict[int, bytes]:
        """The two halves differ only in their shares, their label and their second basis vector."""
        nodes, blocks, size = list(nodes), self.scheme.blocks, self.scheme.node_size
        label, second = ("update-r", 2) if update else ("key-r", 1)
        columns = list(zip(*(self.duals[3 * block + i] for block in range(blocks) for i in (0, second)), strict=True))
        exponents = []
        for node in nodes:
            shares = derive_scalars("share", blocks, self.seed, node)
            if update:
                shares = [total - share for total, share in zip((self.alpha, 0), shares, strict=False)]
            weights = []
            for share, r in zip(shares, derive_scalars(label, blocks, self.seed, node, x), strict=True):
                weights += [share + r * x, -r]
            exponents += [sum(map(mul, weights, column)) for column in columns]
        points = self.backend.g2(exponents).encode()
        return {node: points[i * size : (i + 1) * size] for i, node in enumerate(nodes)}


def setup(scheme: Scheme, backend: Backend, seed: bytes) -> tuple[PublicKey, MasterKey]:
    basis, duals, psi = dual_bases(seed, scheme.dimension)
    (alpha,) = derive_scalars("alpha", 1, seed)
    gt_alpha = backend.pair(backend.g1([alpha * psi]), backend.g2([1]))
    used = 3 * scheme.blocks
    public = PublicKey(scheme, backend, gt_alpha, [backend.g1(row) for row in basis[:used]])
    return public, MasterKey(scheme, backend, seed, alpha, duals[:used])


def pri_key_gen(master: MasterKey, tree: Tree, identity: int, leaf: int) -> Nodes:
    return master.key_nodes(identity, tree.path(leaf))


def key_upd(master: MasterKey, tree: Tree, period: int, revocations: RevocationList) -> Nodes:
    """A whole update at once. The publisher takes the same two steps a chunk at a time."""
    revoked = sorted(leaf for leaf, start in revocations.items() if start <= period)
    return master.update_nodes(period, tree.cover(revoked))


def dec_key_gen(decode: Callable[[bytes], G2Vector], private_key: Nodes, update: Nodes) -> G2Vector | None:
    """The merged key `K_id · K_t`, which halves the pairings of Dec. None for a revoked leaf."""
    for node in private_key.keys() & update.keys():
        return decode(private_key[node]).add_encoded(update[node])
    return None


def enc(public: PublicKey, identity: int, period: int, message: Gt, z: Sequence[int]) -> tuple[Gt, G1Vector]:
    """`z` is one fresh scalar for each block."""
    return message * public.backend.power(public.gt_alpha, z[0]), public.c0(identity, period, z)


def dec(backend: Backend, key: G2Vector, ciphertext: tuple[Gt, G1Vector]) -> Gt:
    c, c0 = ciphertext
    return c / backend.pair(c0, key)


def key_rev(revocations: RevocationList, leaves: Iterable[int], period: int) -> RevocationList:
    """A revocation can be brought forward, but never put off."""
    return {**revocations, **{leaf: min(period, revocations.get(leaf, period)) for leaf in leaves}}
