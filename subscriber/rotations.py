"""Follows an authority from one generation to the next: its links, and this holder's handovers."""

import asyncio
import logging
import os

from keytide.bus.base import DeniedError, MissingTopicError, Unknown
from keytide.bus.rotation_feed import RotationFeed
from keytide.reporting.errors import InputError
from keytide.schemas.ciphertext import locked
from keytide.schemas.handover import Handover
from keytide.schemas.key_file import KeyFile
from keytide.schemas.parameters import Parameters
from keytide.scheme.derive import handover_key
from keytide.storage.identities import unlock_with
from keytide.subscriber.home import FAULT_NOTE, Home
from keytide.subscriber.keyring import Keyring

log = logging.getLogger("keytide.subscriber")


def learn(keyring: Keyring, records: list[bytes], trust: str | None = None) -> None:
    """Takes links and retirements from anywhere."""
    home = keyring.home
    known = home.lineage
    lineage = known.extended(records, trust)
    if lineage == known:
        return
    home.set_lineage(lineage)
    for link in lineage.links:
        if link not in known.links:
            log.info("generation %d begins with period %d", link.parameters.generation, link.first_period)
    if lineage.alarm and not known.alarm:
        log.warning("%s", lineage.alarm)


def forget_erased(keyring: Keyring) -> None:
    for number in keyring.home.forget_erased():
        keyring.forget_derived_keys()
        log.info("dropped the keys of generation %d, which is erased", number)


def _unwrapped(home: Home, contents: bytes) -> bytes:
    ciphertext, identity = locked(contents), home.note("identity")
    if ciphertext is None:
        return contents
    if not isinstance(identity, bytes):
        raise InputError("it is wrapped to this device's age or SSH key; name that with `keytide subscribe --identity`")
    return unlock_with(os.fsdecode(identity), ciphertext.whole())


def take_handover(home: Home, old: KeyFile, new: Parameters, value: bytes) -> None:
    """Changes nothing unless all of it holds."""
    handover = Handover.verify(value, new)
    if handover.old_leaf != old.leaf:
        raise InputError("it is for another leaf")
    key = KeyFile.decode(_unwrapped(home, handover.open(handover_key(old.leaf_vector, new.fingerprint))))
    if key.parameters != new or key.name != old.name:
        raise InputError("it holds a key of another name or generation")
    if home.note("bus") is None and key.bus != home.current.bus:
        home.set_note("bus", home.current.bus)  # The authority's own address for the bus may not be this device's.
    home.add_keys([key], predecessor=old.slot)
    log.info("took over the key of generation %d", new.generation)


class Rotations:
    def __init__(self, keyring: Keyring, feed: RotationFeed) -> None:
        self._keyring, self._home, self._feed = keyring, keyring.home, feed
        self._offered: list[bytes] = []
        self._one_at_a_time = asyncio.Lock()

    async def check(self, offered: list[bytes] | None = None) -> None:
        """Comes before any new chunk is taken. Or a period could count as settled whose new generation is unknown."""
        async with self._one_at_a_time:
            answer = await self._feed.records() if offered is None else offered
            offered = self._offered if isinstance(answer, Unknown) else answer
            if offered != self._offered:
                learn(self._keyring, offered)
                self._count_junk([record for record in offered if record not in self._offered])
                self._offered = offered
            if self._home.lineage.links:
                while await self._take_a_handover():
                    pass
                forget_erased(self._keyring)

    def _count_junk(self, records: list[bytes]) -> None:
        if reasons := self._home.lineage.unrecognised(records):
            self._home.count_junk(len(reasons))
            log.warning("skipped a link: %s", reasons[-1])

    async def _take_a_handover(self) -> bool:
        """A fault does not keep the old generation's updates from coming."""
        faults = []
        for held, generation in self._home.holdings().handovers_wanted():
            old, new = self._home.key(held.slot), generation.parameters
            try:
                if isinstance(value := await self._feed.for_leaf(Handover, new, old.leaf), bytes):
                    take_handover(self._home, old, new, value)
                    return True
            except (InputError, DeniedError, MissingTopicError) as error:
                faults.append(f"the handover to generation {new.generation} cannot be taken: {error}")
        fault = next(iter(faults), "")
        if fault != (self._home.note(FAULT_NOTE) or ""):
            self._home.set_note(FAULT_NOTE, fault)
            if fault:
                log.warning("%s", fault)
        return False
