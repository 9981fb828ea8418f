"""A proof that its maker has the period key K of a name or a group, which shows nothing of K.

It is a Schnorr proof, as in Hess's identity-based signature (SAC 2002). With `A_b = d1 + id·d2 + t·d3` for each block
b, a period key has `e(A_0, K) = gT^α`, and under DLIN also `e(A_1, K) = 1`. For each claim:

    prove   R = n uniform points of G2      T_b = e(A_b, R)
            c = a hash of the text and of every claim's T_b
            S = R + c·K
    check   T_0 = e(A_0, S) / (gT^α)^c      T_1 = e(A_1, S)      and c must come out the same

Two proofs with one R and different c give K away, and with it the private key. So R depends on fresh randomness and
also on all that c depends on: a machine that is cloned, or whose random source is stuck, repeats R only along with c.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from hmac import compare_digest

from keytide.scheme.backend import G1_SIZE, G2Vector, Gt
from keytide.scheme.derive import derive, derive_scalars
from keytide.scheme.ribe import PublicKey

CHALLENGE_SIZE = 16
RANDOMNESS_SIZE = 32


@dataclass(frozen=True)
class Subject:
    """All that a proof holds for."""

    purpose: str
    fingerprint: bytes
    period: int
    identities: tuple[int, ...]
    digest: bytes

    @property
    def inputs(self) -> list[bytes | int]:
        return [self.purpose.encode(), self.fingerprint, self.period, len(self.identities), *self.identities]

    def challenge(self, commitments: Sequence[Gt]) -> bytes:
        return derive("proof", CHALLENGE_SIZE, *self.inputs, *(each.encode() for each in commitments), self.digest)


class Witness:
    """One claim's period key, made ready for any number of proofs."""

    def __init__(self, public: PublicKey, identity: int, period: int, key: G2Vector) -> None:
        self._backend, self.encoded_key = public.backend, key.encode()
        self.key = self._backend.decode_g2(self.encoded_key)  # A copy, so that its tables go when this does.
        self._generator = self._backend.g2([1])
        self._blocks = [
            [self._backend.decode_g1(data[i : i + G1_SIZE]) for i in range(0, len(data), G1_SIZE)]
            for data in (block.encode() for block in public.blocks_of(identity, period))
        ]

    def commitments(self, exponents: Sequence[int]) -> list[Gt]:
        """For `R = exponents·g2`. Then `e(A_b, R) = e(Σ r_i·A_b,i, g2)`, which is one pairing and not n."""
        backend = self._backend
        return [backend.pair(backend.combine(points, exponents), self._generator) for points in self._blocks]


def prove(
    public: PublicKey, subject: Subject, witnesses: Sequence[Witness], randomness: bytes
) -> tuple[bytes, tuple[bytes, ...]]:
    """The challenge c, and each claim's S. `witnesses` are in the order of the subject's identities."""
    backend, keys = public.backend, [witness.encoded_key for witness in witnesses]
    nonces = [
        derive_scalars("proof-r", public.scheme.dimension, randomness, index, *subject.inputs, *keys, subject.digest)
        for index in range(len(witnesses))
    ]
    claims = list(zip(witnesses, nonces, strict=True))
    challenge = subject.challenge([each for witness, nonce in claims for each in witness.commitments(nonce)])
    responses = (backend.g2(nonce) + backend.times(witness.key, int.from_bytes(challenge)) for witness, nonce in claims)
    return challenge, tuple(response.encode() for response in responses)


def holds(public: PublicKey, subject: Subject, challenge: bytes, responses: Sequence[bytes]) -> bool:
    """Raises `ValueError` for a response that is not a vector of this scheme's G2."""
    backend = public.backend
    if not responses or [len(each) for each in responses] != [public.scheme.node_size] * len(subject.identities):
        raise ValueError("it does not have one vector of the right length for each claim")
    target, commitments = backend.power(public.gt_alpha, int.from_bytes(challenge)), []
    for identity, encoded in zip(subject.identities, responses, strict=True):
        response = backend.decode_g2_to_pair(encoded)
        first, *others = (backend.pair(block, response) for block in public.blocks_of(identity, subject.period))
        commitments += [first / target, *others]
    return compare_digest(subject.challenge(commitments), challenge)
