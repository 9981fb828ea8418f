"""Follows an authority from one generation to the next: its links, and this holder's handovers."""

import asyncio
import logging
import time

from keytide.bus.base import Unknown
from keytide.bus.rotation.feed import RotationFeed
from keytide.bus.rotation.handovers import NOT_FINISHED
from keytide.bus.rotation.link_reader import describe_blindness
from keytide.reporting.errors import InputError, UnavailableError
from keytide.schemas.age.ciphertext import locked
from keytide.schemas.age.identities import unlock_with
from keytide.schemas.handover import Farewell, Handover
from keytide.schemas.key_file import KeyFile
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage, named_by
from keytide.scheme.derive import handover_key
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.notes import NoHandover, Note, Numbered, Stranger
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.intake import Seen
from keytide.subscriber.updates.mending import forget_what_a_thief_signed

log = logging.getLogger("keytide.subscriber")


def learn(keyring: Keyring, records: list[bytes], trust: str | None = None) -> None:
    """Takes links and retirements from anywhere."""
    home = keyring.home
    known = home.lineage
    lineage = known.extended(records, trust)
    if trust and not any(
        lineage.with_fingerprint(home.key(key.slot).parameters.fingerprint) for key in home.holdings().keys
    ):
        raise InputError(
            "this home's only key is of a generation that the trusted link passes over, so nothing was changed; "
            "enrol the name again, and give the new file with `keytide subscribe --key FILE --trust FINGERPRINT`"
        )
    if lineage != known:
        home.set_lineage(lineage)
    forget_what_a_thief_signed(home)
    for link in lineage.links:
        if link not in known.links:
            log.info("generation %d begins with period %d", link.parameters.generation, link.first_period)
    if lineage.alarm and not known.alarm:
        log.warning("%s", lineage.alarm)


def note_how_far(home: Home, seen: Seen) -> None:
    """A key that gets no more updates can tell only by those of others that its end has come."""
    lineage = home.lineage
    if lineage.links:
        periods = (chunk.period for chunk in seen.genuine if lineage.tells_the_time(chunk.fingerprint, chunk.period))
        if (latest := max(periods, default=0)) > home.reached():
            home.notes.set(Note.REACHED, latest)


def _unwrapped(home: Home, contents: bytes) -> bytes:
    ciphertext, identity = locked(contents), home.choices.identity
    if ciphertext is None:
        return contents
    if identity is None:
        raise InputError(
            "it is wrapped to this device's age or SSH key; name that with `keytide subscribe --identity`. "
            "One that comes from a pipe is not remembered"
        )
    return unlock_with(identity, ciphertext.whole())


def take_handover(home: Home, old: KeyFile, new: Parameters, value: bytes) -> None:
    """Changes nothing unless all of it holds."""
    handover = Handover.verify(value, new)
    if handover.old_leaf != old.leaf:
        raise InputError("it is for another leaf")
    key = KeyFile.decode(_unwrapped(home, handover.open(handover_key(old.leaf_vector, new.fingerprint))))
    if key.parameters != new or key.name != old.name:
        raise InputError("it holds a key of another name or generation")
    if home.notes.get(Note.BUS) is None and key.bus != home.current.bus:
        home.notes.set(Note.BUS, home.current.bus)  # The authority's own address for the bus may not be this device's.
    home.add_keys([key], predecessor=old.slot)
    log.info("took over the key of generation %d", new.generation)


def take_farewell(home: Home, old: KeyFile, new: Parameters, value: bytes) -> None:
    farewell = Farewell.verify(value, new)
    if farewell.old_leaf != old.leaf:
        raise InputError("it is for another leaf")
    home.notes.set(Numbered.FAREWELL.of(old.slot), farewell.revoked_from)


class Rotations:
    def __init__(self, keyring: Keyring, feed: RotationFeed) -> None:
        self._keyring, self._home, self._feed = keyring, keyring.home, feed
        self._last: tuple[list[bytes], Lineage] | None = None
        self._named: set[bytes] = set()
        """The generations that any link on offer names. A chunk of one that is not followed shows nothing new."""
        self._has_warned = False
        self._one_at_a_time = asyncio.Lock()

    async def check(self, offered: list[bytes] | Unknown | None = None) -> None:
        """Comes before any new chunk is taken. Or a period could count as settled whose new generation is unknown."""
        async with self._one_at_a_time:
            offered = await self._feed.records() if offered is None else offered
            if isinstance(offered, Unknown):
                self._note_blindness(offered)
                forget_what_a_thief_signed(self._home)
            else:
                self._home.notes.drop(Note.BLINDNESS)
                self._learn(offered)
            if self._home.lineage.links:
                while await self._take_a_handover():
                    pass

    def _note_blindness(self, unknown: Unknown) -> None:
        if unknown.is_usual and not self._home.lineage.links:
            return
        self._home.notes.set(Note.BLINDNESS, unknown.reason)
        if not self._has_warned:
            self._has_warned = True
            log.warning("%s", describe_blindness(unknown))

    def _learn(self, offered: list[bytes]) -> None:
        if self._last == (offered, self._home.lineage):
            return
        learn(self._keyring, offered)
        lineage, earlier = self._home.lineage, self._last[0] if self._last else []
        fresh = [record for record in offered if record not in earlier]
        if reasons := lineage.unrecognised(fresh):
            self._home.notes.count_junk(len(reasons))
            log.warning("skipped a link: %s", reasons[-1])
        for warning in lineage.overruled(fresh):
            log.warning("%s", warning)
        if doubts := lineage.overruled(offered):
            self._home.notes.set(Note.OVERRULED, doubts[-1])
        else:
            self._home.notes.drop(Note.OVERRULED)
        self._last, self._named = (offered, lineage), named_by(offered)

    def note(self, seen: Seen) -> None:
        """Chunks of an unknown generation may be the only sign of a link that is withheld."""
        home = self._home
        note_how_far(home, seen)
        if strangers := [chunk for chunk in seen.strangers if chunk.fingerprint not in self._named]:
            # One that is dated far ahead must not hide a true one.
            now = max(self._keyring.parameters.schedule.period_at(time.time()), home.newest_signed())
            newest = max((c for c in strangers if c.period <= now + 1), key=lambda c: c.period, default=None)
            known = home.notes.record(Stranger)
            if newest and (known is None or newest.period >= known.period):
                home.notes.set(Stranger.KIND, Stranger(newest.period, newest.fingerprint).encode())

    async def _ask(self, old: KeyFile, new: Parameters) -> NoHandover | None:
        """Takes what there is for the key. None if that was its handover."""
        answer = await self._feed.for_leaf(Handover, new, old.leaf)
        if isinstance(answer, bytes):
            take_handover(self._home, old, new, answer)
            return None
        own = self._home.lineage.numbered(old.parameters.generation)
        doubt = None if own and own.erased else answer
        # An object store gives no clear "no" for the handover, and still has the farewell.
        if doubt != NOT_FINISHED and self._home.notes.get(Numbered.FAREWELL.of(old.slot)) is None:
            farewell = await self._feed.for_leaf(Farewell, new, old.leaf)
            if isinstance(farewell, bytes):
                take_farewell(self._home, old, new, farewell)
        return NoHandover(old.slot, doubt is None, doubt.reason if doubt else "")

    async def _take_a_handover(self) -> bool:
        """A fault does not keep the old generation's updates from coming."""
        home, faults = self._home, []
        holdings = home.holdings()
        for held, generation in holdings.handovers_wanted():
            try:
                none = await self._ask(home.key(held.slot), generation.parameters)
            except (InputError, UnavailableError) as error:
                faults.append(f"the handover to generation {generation.number} cannot be taken: {error}")
                continue
            if none is None:
                return True
            if held == holdings.current:
                home.notes.set(none.KIND, none.encode())
        fault = next(iter(faults), "")
        if fault != (home.notes.get(Note.HANDOVER_FAULT) or ""):
            home.notes.set(Note.HANDOVER_FAULT, fault)
            if fault:
                log.warning("%s", fault)
        return False
