"""Derives period keys, in memory only, and tries them on messages."""

import os
from collections.abc import Container, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache

from keytide.reporting.errors import HomeError, InputError, NoKeyError
from keytide.schemas.mail.message import Address, Message, Opened
from keytide.schemas.names import Recipient
from keytide.schemas.slots import generation_of
from keytide.scheme.backend import G2Vector
from keytide.scheme.batch_check import all_keys_work
from keytide.scheme.cores import parallel_map
from keytide.scheme.derive import identity_scalar
from keytide.scheme.kem import SIGMA_SIZE, Kem, Kems
from keytide.scheme.proof import Witness
from keytide.scheme.ribe import dec_key_gen
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.stored_updates import UpdateNode
from keytide.subscriber.opening.explaining import Explainer
from keytide.subscriber.opening.search import Order, Search
from keytide.subscriber.opening.sifting import CheckedMessage, KeyParts, Sieves, Sifter, private_nodes

# A period key with its Miller lines takes 120 to 180 kB, and two thirds more once it is in heavy use.
_CACHED_KEYS = 96
_CACHED_WITNESSES = 8
_SMALLEST_BATCH = 4
_NEAR_PERIODS = 2
"""So many after the likeliest are tried without sifting. Most searches end there, with keys that are ready."""
_PRICE_OF_SIFTING = 3
"""In pairing products: for one message's weighted sum, and the sieve's trials."""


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
        self._explainer = Explainer(home)
        self.kems = Kems()
        self._sieves = Sieves(self.kems)
        self._backend = self.kems.of(home.current.parameters).public.backend
        self._decode = lru_cache(64)(self._backend.decode_g2)
        self._period_key = lru_cache(_CACHED_KEYS)(self._derive)
        self.witness = lru_cache(_CACHED_WITNESSES)(self._witness)

    def forget_derived_keys(self) -> None:
        self._period_key.cache_clear()
        self._decode.cache_clear()
        self.witness.cache_clear()

    def _derive(self, update: UpdateNode, index: int) -> _PeriodKey:
        key = self.home.key(update.slot)
        kem, recipient, private = self.kems.of(key.parameters), key.recipients[index], private_nodes(key, index)
        try:
            has_the_size = len(update.vector) == kem.public.scheme.node_size
            vector = dec_key_gen(self._decode, private, {update.node: update.vector}) if has_the_size else None
            if vector is None:
                raise ValueError("its node does not fit the key")
        except ValueError as error:
            raise InputError(f"the update for period {update.period} is not valid: {error}") from None
        return _PeriodKey(kem, recipient, identity_scalar(recipient.name, group=recipient.is_group), vector)

    def prove_together(self, updates: Sequence[UpdateNode]) -> bool:
        """Whether `prove` would pass each of these updates, which are of one slot and one node."""
        slot, node = updates[0].slot, updates[0].node
        key = self.home.key(slot)
        public, identity = self.kems.of(key.parameters).public, identity_scalar(key.name, group=False)
        try:
            private = self._decode(private_nodes(key, 0)[node])
            vectors = {update.period: public.backend.decode_g2(update.vector) for update in updates}
            return all_keys_work(public, identity, private, vectors, os.urandom(32))
        except (ValueError, KeyError):
            return False

    def prove(self, update: UpdateNode) -> None:
        """Tries a new key on a message of its own."""
        key = self._derive(update, 0)  # Not kept, or a daemon that opens nothing would grow with the periods.
        capsule, secret = key.kem.encapsulate(key.identity, update.period, os.urandom(SIGMA_SIZE))
        if key.kem.decapsulate(key.kem.decode(capsule), key.identity, update.period, key.vector) != secret:
            raise InputError(f"the update for period {update.period} is signed, but gives a key that does not work")

    def working(self, batch: list[UpdateNode]) -> tuple[list[UpdateNode], list[str]]:
        """Those that give a key, and what is wrong with each of the others. They are of one slot and one node.

        If the batch fails as a whole, each is tried alone, so that one bad update costs no other period.
        """
        if len(batch) >= _SMALLEST_BATCH and self.prove_together(batch):
            return batch, []
        working, faults = [], []
        for node in batch:
            try:
                self.prove(node)
            except HomeError:
                raise
            except InputError as error:
                faults.append(str(error))
            else:
                working.append(node)
        return working, faults

    def _any_kem_of(self, scheme: str) -> Kem | None:
        for kem in self.kems.loaded():
            if kem.public.scheme.name == scheme:
                return kem
        known = (generation.parameters for generation in reversed(self.home.lineage.generations))
        return next((self.kems.of(parameters) for parameters in known if parameters.scheme == scheme), None)

    def check(self, message: Message) -> CheckedMessage | None:
        """None for a message of a scheme that no generation has, which must be another authority's."""
        kem = self._any_kem_of(message.scheme)
        if kem is None:
            return None
        try:
            return CheckedMessage(message, kem.decode(message.capsule))
        except ValueError as error:
            raise InputError(f"the message is damaged: {error}") from None

    def try_period(
        self,
        candidates: Sequence[CheckedMessage],
        period: int,
        *,
        groups: bool = True,
        slots: Container[int] | None = None,
        sifter: Sifter | None = None,
    ) -> Opened | None:
        """Tries the name and then each group, in the newest generation first. `slots` limits it to those keys.

        A `sifter` only spares keys their trial. Whatever opens has been through all of `Kem.decapsulate`.
        """
        candidates = [checked for checked in candidates if checked.message.shown_period in (None, period)]
        if not candidates:
            return None
        keys = self._keys_of(period, groups=groups, slots=slots)
        for parts in sifter.sift(keys) if sifter else keys:
            key = self._stored_key(parts.update, parts.index)
            for checked in candidates:
                if checked.message.scheme != key.kem.public.scheme.name:
                    continue
                if secret := key.kem.decapsulate(checked.capsule, key.identity, period, key.vector):
                    return checked.message.open(secret, Address(key.kem.fingerprint, key.recipient, period))
        return None

    def try_periods(
        self, checked: CheckedMessage, periods: Sequence[int], *, groups: bool, slots: Container[int] | None
    ) -> Opened | None:
        """For mail, where many messages meet the same few periods. So both halves of their keys are kept ready."""
        sifter = None
        if len(periods) > 1:
            keys = [len(list(self._keys_of(period, groups=groups, slots=slots))) for period in periods]
            held_periods = len(keys) - keys.count(0)
            # A pairing product for each key, against one for each recipient and one for each period.
            if sum(keys) >= max(keys) + held_periods + _PRICE_OF_SIFTING:
                sifter = Sifter(self._sieves, [checked], self._decode)
        for period in periods:
            if opened := self.try_period([checked], period, groups=groups, slots=slots, sifter=sifter):
                return opened
        return None

    def decapsulate(self, capsule: bytes, recipient: Recipient, period: int) -> bytes | None:
        """The capsule's key, where its recipient and period are known. None if no held key opens it."""
        for update in self.home.nodes(period):
            recipients = self.home.key(update.slot).recipients
            if recipient not in recipients:
                continue
            key = self._stored_key(update, recipients.index(recipient))
            try:
                checked = key.kem.decode(capsule)
            except ValueError:
                continue  # It is damaged, or of another generation's scheme.
            if secret := key.kem.decapsulate(checked, key.identity, period, key.vector):
                return secret
        return None

    def _keys_of(self, period: int, *, groups: bool, slots: Container[int] | None) -> Iterator[KeyParts]:
        """One for each recipient in each generation, though several held keys may have it."""
        tried: set[tuple[int, Recipient]] = set()
        for update in sorted(self.home.nodes(period), key=lambda node: node.slot, reverse=True):
            if slots is not None and update.slot not in slots:
                continue
            try:
                key = self.home.key(update.slot)
            except HomeError:
                self.home.holdings()  # Raises unless it is an older key, which is left out with a warning.
                continue
            for index, recipient in enumerate(key.recipients if groups else key.recipients[:1]):
                if (generation_of(update.slot), recipient) not in tried:
                    tried.add((generation_of(update.slot), recipient))
                    yield KeyParts(update, key, index)

    def _stored_key(self, update: UpdateNode, index: int) -> _PeriodKey:
        """The update worked when it was stored. So a fault is the home's, and says nothing of the message."""
        try:
            return self._period_key(update, index)
        except InputError as error:
            raise HomeError(f"{self.home.path} is damaged: {error}; `keytide subscribe` fetches it again") from None

    def _witness(self, update: UpdateNode, index: int) -> Witness:
        """The period key of the key file's `index`-th recipient, for signing."""
        key = self._stored_key(update, index)
        return Witness(key.kem.public, key.identity, update.period, key.vector)

    def open(self, messages: Sequence[Message], search: Search, now: float) -> Opened:
        """Opens any one of the messages, such as the stanzas of a file."""
        if opened := self._search(messages, search):
            return opened
        raise NoKeyError(self._explainer.explain(messages, now, search.within))

    def _search(self, messages: Sequence[Message], search: Search) -> Opened | None:
        candidates = [checked for checked in map(self.check, messages) if checked]
        order = Order(self.home, self.parameters.schedule, messages, search)
        if order.likeliest is not None and (opened := self.try_period(candidates, order.likeliest)):
            return opened
        others = order.others()
        hidden = [checked for checked in candidates if checked.message.shown_period is None]
        sifter = Sifter(self._sieves, hidden, self._backend.decode_g2_to_pair)
        unsifted = {*others[:_NEAR_PERIODS], *(message.shown_period for message in messages)}

        def attempt(period: int) -> Opened | None:
            return self.try_period(candidates, period, sifter=None if period in unsifted else sifter)

        with closing(parallel_map(attempt, others)) as results:
            for done, opened in enumerate(results, 1):
                if opened:
                    return opened
                if search.progress:
                    search.progress(done, len(others))
        return None
