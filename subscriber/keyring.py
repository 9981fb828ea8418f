"""Derives period keys, in memory only, and tries them on messages."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice

from keytide.reporting.errors import HomeError, InputError, NoKeyError
from keytide.schemas.message import Address, Message, Opened
from keytide.schemas.names import Recipient
from keytide.schemas.parameters import Parameters
from keytide.schemas.slots import generation_of
from keytide.scheme.backend import G2Vector
from keytide.scheme.cores import parallel_map
from keytide.scheme.derive import identity_scalar
from keytide.scheme.kem import SIGMA_SIZE, Capsule, Kem
from keytide.scheme.ribe import dec_key_gen
from keytide.scheme.tree import Tree
from keytide.subscriber.home import Home, UpdateNode
from keytide.subscriber.status import why_nothing_opens

# A period key with its Miller lines takes 120 to 180 kB.
_CACHED_KEYS = 96


@dataclass(frozen=True)
class CheckedMessage:
    """A message whose capsule has been checked."""

    message: Message
    capsule: Capsule


@dataclass(frozen=True, repr=False)
class _PeriodKey:
    kem: Kem
    recipient: Recipient
    identity: int
    vector: G2Vector


class Keyring:
    def __init__(self, home: Home) -> None:
        self.home = home
        self.parameters = home.lineage.base
        """For what all generations share: the id, the schedule and the partitions."""
        self._kems: dict[bytes, Kem] = {}
        self._decode = lru_cache(64)(self._kem(home.current.parameters).public.backend.decode_g2)
        self._period_key = lru_cache(_CACHED_KEYS)(self._derive)

    def _kem(self, parameters: Parameters) -> Kem:
        if parameters.fingerprint not in self._kems:
            try:
                kem = Kem.load(parameters.scheme, parameters.gt_alpha, parameters.bases, parameters.fingerprint)
            except ValueError as error:
                raise InputError(f"the key's parameters are not valid: {error}") from None
            self._kems[parameters.fingerprint] = kem
        return self._kems[parameters.fingerprint]

    def forget_derived_keys(self) -> None:
        self._period_key.cache_clear()
        self._decode.cache_clear()

    def _derive(self, update: UpdateNode, index: int) -> _PeriodKey:
        key = self.home.key(update.slot)
        kem, path, recipient = self._kem(key.parameters), key.paths[index], key.recipients[index]
        size, nodes = kem.public.scheme.node_size, Tree(key.parameters.capacity).path(key.leaf)
        private = {node: path[i * size : (i + 1) * size] for i, node in enumerate(nodes)}
        try:
            vector = (
                dec_key_gen(self._decode, private, {update.node: update.vector}) if len(update.vector) == size else None
            )
            if vector is None:
                raise ValueError("its node does not fit the key")
        except ValueError as error:
            raise InputError(f"the update for period {update.period} is not valid: {error}") from None
        return _PeriodKey(kem, recipient, identity_scalar(recipient.name, group=recipient.is_group), vector)

    def prove(self, update: UpdateNode) -> None:
        """Tries a new key on a message of its own."""
        key = self._period_key(update, 0)
        capsule, secret = key.kem.encapsulate(key.identity, update.period, os.urandom(SIGMA_SIZE))
        if key.kem.decapsulate(key.kem.decode(capsule), key.identity, update.period, key.vector) != secret:
            raise InputError(f"the update for period {update.period} is signed, but gives a key that does not work")

    def check(self, message: Message) -> CheckedMessage | None:
        """None for a message of a scheme that no generation has, which must be another authority's."""
        known = (generation.parameters for generation in reversed(self.home.lineage.generations))
        parameters = next((each for each in known if each.scheme == message.scheme), None)
        if parameters is None:
            return None
        try:
            return CheckedMessage(message, self._kem(parameters).decode(message.capsule))
        except ValueError as error:
            raise InputError(f"the message is damaged: {error}") from None

    def try_period(self, candidates: Sequence[CheckedMessage], period: int, *, groups: bool = True) -> Opened | None:
        """Tries the name and then each group, in the newest generation first."""
        candidates = [checked for checked in candidates if checked.message.shown_period in (None, period)]
        for key in self._keys_of(period, groups=groups) if candidates else ():
            for checked in candidates:
                if checked.message.scheme != key.kem.public.scheme.name:
                    continue
                if secret := key.kem.decapsulate(checked.capsule, key.identity, period, key.vector):
                    return checked.message.open(secret, Address(key.kem.fingerprint, key.recipient, period))
        return None

    def _keys_of(self, period: int, *, groups: bool) -> Iterator[_PeriodKey]:
        """One for each recipient in each generation, though several held keys may have it."""
        tried: set[tuple[int, Recipient]] = set()
        for update in sorted(self.home.nodes(period), key=lambda node: node.slot, reverse=True):
            try:
                recipients = self.home.key(update.slot).recipients
            except HomeError:
                self.home.holdings()  # Raises unless it is an older key, which is left out with a warning.
                continue
            for index, recipient in enumerate(recipients if groups else recipients[:1]):
                if (generation_of(update.slot), recipient) not in tried:
                    tried.add((generation_of(update.slot), recipient))
                    yield self._period_key(update, index)

    def _likeliest_first(self, messages: Sequence[Message], hints: Iterable[float]) -> Iterator[int]:
        """Outwards from each hint and from the newest period. The first comes without listing the others."""
        shown = [message.shown_period for message in messages if message.shown_period is not None]
        newest = self.home.newest()
        if len(shown) == len(messages) or newest is None:
            yield from dict.fromkeys(shown)
            return
        anchors = [*shown, *(min(self.parameters.schedule.period_at(hint), newest) for hint in hints), newest]
        yield anchors[0]
        rest = (period for period in self.home.periods() if period != anchors[0])
        yield from sorted(rest, key=lambda period: min((abs(period - a), i) for i, a in enumerate(anchors)))

    def open(self, messages: Sequence[Message], hints: Iterable[float], now: float) -> Opened:
        """Opens any one of the messages, such as the stanzas of a file. `hints` are likely times."""
        attempt = partial(self.try_period, [checked for checked in map(self.check, messages) if checked])
        periods = self._likeliest_first(messages, hints)
        if opened := next(map(attempt, islice(periods, 1)), None):
            return opened
        with closing(parallel_map(attempt, periods)) as results:
            if opened := next(filter(None, results), None):
                return opened
        raise NoKeyError(why_nothing_opens(self.home, messages, now))
