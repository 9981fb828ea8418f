"""Tells which period keys are worth deriving for some messages, with one pairing product for each period.

A period key is a private vector plus an update's node U, so `e(C0, K)` is `e(C0, private) · e(C0, U)`. The first
factor is the same in all periods that use one node, and the second is the same for all recipients.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import mul

from keytide.reporting.errors import InputError
from keytide.schemas.key_file import KeyFile
from keytide.schemas.mail.message import Message
from keytide.scheme.backend import G2Vector, Gt
from keytide.scheme.derive import identity_scalar
from keytide.scheme.kem import Capsule, Kems
from keytide.scheme.ribe import SCHEMES, Nodes
from keytide.scheme.sieve import Sieve
from keytide.scheme.tree import Tree
from keytide.subscriber.home.stored_updates import UpdateNode

Decode = Callable[[bytes], G2Vector]


@dataclass(frozen=True)
class CheckedMessage:
    """A message whose capsule has been checked."""

    message: Message
    capsule: Capsule


@dataclass(frozen=True, repr=False)
class KeyParts:
    """What one period key is made of: an update, and the key file's `index`-th recipient."""

    update: UpdateNode
    key: KeyFile
    index: int


def private_nodes(key: KeyFile, index: int) -> Nodes:
    size, nodes = SCHEMES[key.parameters.scheme].node_size, Tree(key.parameters.capacity).path(key.leaf)
    return {node: key.paths[index][i * size : (i + 1) * size] for i, node in enumerate(nodes)}


class Sieves:
    """One for each generation. They are kept, since their tables grow with use."""

    def __init__(self, kems: Kems) -> None:
        self._kems = kems
        self._made: dict[bytes, Sieve] = {}

    def of(self, key: KeyFile) -> Sieve:
        fingerprint = key.parameters.fingerprint
        return self._made.get(fingerprint) or self._made.setdefault(fingerprint, Sieve(self._kems.of(key.parameters)))


class _Capsules:
    """Those that one generation's keys could open."""

    def __init__(self, sieve: Sieve, candidates: Sequence[CheckedMessage], decode: Decode) -> None:
        self._sieve, self._decode = sieve, decode
        self._public = sieve.kem.public
        self._capsules = [each.capsule for each in candidates if each.message.scheme == self._public.scheme.name]
        self._sums = list(map(sieve.sum_of, self._capsules))

    def __len__(self) -> int:
        return len(self._capsules)

    def paired_with(self, encoded: bytes) -> list[Gt]:
        vector = self._decode(encoded)
        return [self._public.backend.pair(capsule.c0, vector) for capsule in self._capsules]

    def any_passes(self, identity: int, period: int, products: Iterable[Gt]) -> bool:
        trials = zip(self._capsules, self._sums, products, strict=True)
        return any(self._sieve.passes(capsule, total, identity, period, shared) for capsule, total, shared in trials)


@dataclass(frozen=True, repr=False)
class _PrivateHalf:
    identity: int
    factors: list[Gt]
    """One for each capsule."""


class Sifter:
    """For one search. Threads may share it: those that race compute the same values.

    What it keeps is bounded by the tree's depth, and not by the number of periods.
    """

    def __init__(self, sieves: Sieves, candidates: Sequence[CheckedMessage], decode: Decode) -> None:
        self._sieves, self._candidates, self._decode = sieves, candidates, decode
        self._capsules: dict[bytes, _Capsules] = {}
        self._halves: dict[tuple[int, int, int], _PrivateHalf] = {}

    def _capsules_for(self, key: KeyFile) -> _Capsules:
        fingerprint = key.parameters.fingerprint
        if fingerprint not in self._capsules:
            self._capsules.setdefault(fingerprint, _Capsules(self._sieves.of(key), self._candidates, self._decode))
        return self._capsules[fingerprint]

    def _private_half(self, parts: KeyParts, capsules: _Capsules) -> _PrivateHalf:
        place = (parts.update.slot, parts.index, parts.update.node)
        if place not in self._halves:
            recipient = parts.key.recipients[parts.index]
            factors = capsules.paired_with(private_nodes(parts.key, parts.index)[parts.update.node])
            self._halves[place] = _PrivateHalf(identity_scalar(recipient.name, group=recipient.is_group), factors)
        return self._halves[place]

    def sift(self, keys: Iterable[KeyParts]) -> Iterator[KeyParts]:
        """Leaves out those of one period's keys that open none of the messages."""
        of_updates: dict[tuple[_Capsules, bytes], list[Gt]] = {}
        for parts in keys:
            try:
                capsules, vector = self._capsules_for(parts.key), parts.update.vector
                if not capsules:
                    continue
                half = self._private_half(parts, capsules)
                if (capsules, vector) not in of_updates:
                    of_updates[capsules, vector] = capsules.paired_with(vector)
            except (InputError, ValueError, KeyError):
                yield parts  # It is damaged, which rules out nothing. Deriving it says what is wrong.
                continue
            products = map(mul, half.factors, of_updates[capsules, vector])
            if capsules.any_passes(half.identity, parts.update.period, products):
                yield parts
