"""A subscriber's directory: it joins the keys, the links and the stored updates into what the device can open.

Period keys are never stored. With the public update, one would give back the node's private key.
"""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from keytide.bus.address import normalize
from keytide.reporting.errors import HomeError, InputError, UnavailableError
from keytide.schemas.key_file import KeyFile, KeySet
from keytide.schemas.periods import format_runs, runs
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.slots import generation_of
from keytide.storage.files import is_there
from keytide.storage.outputs import open_output
from keytide.storage.streams import StrPath
from keytide.subscriber.home.choices import Choices
from keytide.subscriber.home.held_keys import HeldKeys
from keytide.subscriber.home.key_files import KeyStore, stamp_of
from keytide.subscriber.home.layout import DATABASE, OWN_IDENTITY, open_database
from keytide.subscriber.home.notes import NoHandover, Note, Notes, Numbered
from keytide.subscriber.home.rules import HeldKey, Holdings, ends_of_telling_the_time, oldest_kept
from keytide.subscriber.home.stored_updates import StoredUpdates, UpdateNode

log = logging.getLogger("keytide.subscriber")

_PARAMS = "params.pub"


class Home:
    def __init__(self, path: StrPath, *, create: bool = False) -> None:
        self.path = Path(path).absolute()
        files = KeyStore(self.path / "keys")
        if not create and not is_there(self.path / DATABASE) and not files.slots():
            cure = "`keytide subscribe --home DIR --key FILE` makes one"
            if is_there(self.path / OWN_IDENTITY):
                cure = "if a `keytide join` was interrupted, run that again"
            raise HomeError(f"{os.fspath(path)} is not a home; {cure}")
        self.database = open_database(self.path)
        self.notes, self.updates = Notes(self.database), StoredUpdates(self.database)
        self.choices = Choices(self.notes, self.path / OWN_IDENTITY)
        self.keys = HeldKeys(self.path, files, self.database)
        self._lineage: tuple[object, Lineage] | None = None
        self._lineage_fault: str | None = None

    @classmethod
    def install(cls, path: StrPath, given: KeyFile | KeySet, trust: str | None = None) -> Self:
        """Adds keys, or mends the home's copies. Earlier keys stay, for what was encrypted in their time."""
        keys, lineage = (
            (given.keys, given.lineage) if isinstance(given, KeySet) else ((given,), Lineage(given.parameters))
        )
        Path(path).mkdir(mode=0o700, parents=True, exist_ok=True)
        home = cls(path, create=True)
        try:
            if whose := home.keys.other_owner(keys[0]):
                raise InputError(f"{os.fspath(path)} holds a key of {whose}; give this key a home of its own")
            home._adopt(lineage, keys[-1], trust)
            home.add_keys(keys)
        except BaseException:
            home.database.close()
            raise
        return home

    def _adopt(self, lineage: Lineage, key: KeyFile, trust: str | None) -> None:
        """A key file's links are held to the same rules as any others."""
        try:
            known = self.lineage
        except HomeError:
            known = lineage  # There is no key yet, or none that can be read.
        merged = known.extended(lineage.records, trust if lineage.links else None)
        if not merged.with_fingerprint(key.parameters.fingerprint):
            raise InputError(merged.alarm or "no link leads from this home's generations to that key's")
        self.set_lineage(merged)

    def add_keys(self, keys: Sequence[KeyFile], predecessor: int | None = None) -> None:
        """One holder's keys, oldest first."""
        for key in keys:
            if self.notes.get(Note.FORGETS_ERASED) and key.parameters.generation in self._forgettable(keys[-1]):
                continue
            self.keys.add(key, predecessor)
            predecessor = key.slot

    def forget(self, slots: Sequence[int]) -> None:
        """Each file goes first: a home that is killed in between finds it damaged, and goes on."""
        for slot in slots:
            self.keys.files.destroy(slot)
            with self.database.transaction():
                self.keys.unlist(slot)
                self.updates.delete("leaf = ?", slot)

    def _forgettable(self, *new: KeyFile) -> set[int]:
        """Never the generation of the newest key, which is all that can open a handover."""
        newest = max(map(generation_of, [*self.keys.revocations(), *(key.slot for key in new)]))
        return {each.number for each in self.lineage.generations if each.erased and each.number < newest}

    def to_forget(self) -> list[int]:
        """The slots of erased generations, if the home has been told to destroy their keys."""
        erased = self._forgettable() if self.notes.get(Note.FORGETS_ERASED) else set()
        return [slot for slot in self.keys.revocations() if generation_of(slot) in erased]

    @property
    def lineage(self) -> Lineage:
        """Until there is a link it needs no file. One that is damaged is made again from the bus."""
        stamp = stamp_of(self.path / _PARAMS)
        if self._lineage is None or self._lineage[0] != stamp:
            if self._lineage is not None:
                # Another process may have trusted the other link, whose keys have the same slots.
                self.keys.files.reload()
            try:
                lineage, self._lineage_fault = Lineage.load(self.path / _PARAMS), None
            except InputError as error:
                keys = self.keys.usable(self.keys.slots())
                lineage = Lineage(min((key.parameters for key in keys), key=lambda each: each.generation))
                is_lost = stamp is not None or any(key.parameters != lineage.base for key in keys)
                self._lineage_fault = str(error) if is_lost else None
            self._lineage = (stamp, lineage)
        return self._lineage[1]

    @property
    def lineage_fault(self) -> str | None:
        """Why links that this home had learnt are not known now."""
        _ = self.lineage
        return self._lineage_fault

    def set_lineage(self, lineage: Lineage) -> None:
        if not lineage.records:
            return
        with suppress(InputError):
            if Lineage.load(self.path / _PARAMS) == lineage:
                return
        for key in self.keys.readable():
            is_later = key.parameters.generation > lineage.base.generation
            if is_later and lineage.trusted and not lineage.with_fingerprint(key.parameters.fingerprint):
                self.forget([key.slot])  # It came by the link that the user does not trust.
                self.notes.tell_of_a_loss(
                    f"dropped the key of the generation {key.parameters.generation_id}, which is not the trusted one; "
                    "any mail that was sent to it and is unread must be sent again"
                )
                self.notes.drop(Note.SHUT_OUT_OF)
                self.notes.start_over(Note.UPDATE_ROUND, Note.MAIL_ROUND)
        if lineage.trusted:
            # What the other link's generation has said does not count.
            self.notes.drop_all(Numbered.FAREWELL)
            self.notes.drop(NoHandover.KIND)
            self.notes.drop(Note.REACHED)
        with open_output(self.path / _PARAMS, replace=True, adopt=True) as file:
            file.write(lineage.to_text())

    def farewell(self, slot: int) -> int | None:
        """The period from which a farewell revokes the key, unless a thief may have signed it."""
        period, signer = self.notes.get(Numbered.FAREWELL.of(slot)), self.lineage.numbered(generation_of(slot) + 1)
        return period if isinstance(period, int) and signer and signer.is_believed_for(period) else None

    def _farewell_in_force(self, slot: int) -> int | None:
        """Until its period has begun, the key still gets mail."""
        period = self.farewell(slot)
        return period if period is not None and period <= self.reached() else None

    def holdings(self) -> Holdings:
        lineage, revocations = self.lineage, self.keys.revocations()
        usable = {key.slot: key for key in self.keys.usable(list(revocations))}
        successors = {slot: later for slot, later in self.keys.successors().items() if later in usable}
        keys = []
        for slot, key in usable.items():
            farewell = self._farewell_in_force(slot) if lineage.links and slot not in successors else None
            if lineage.with_fingerprint(key.parameters.fingerprint):
                keys.append(
                    HeldKey(
                        slot=slot,
                        serial=key.parameters.layout.serial(key.leaf),
                        recipients=frozenset(key.recipients),
                        issued_period=key.issued_period,
                        revoked_from=min(
                            (each for each in (revocations[slot], farewell) if each is not None), default=None
                        ),
                        successor=successors.get(slot),
                    )
                )
        if not keys:
            raise HomeError(f"no key in {self.path} fits its {_PARAMS}; give one with `keytide subscribe --key FILE`")
        base, keep = lineage.base, self.keep
        newest = None if keep is None else self.newest()
        oldest = oldest_kept(base.schedule, base.first_period, newest, keep)
        return Holdings(keys, lineage.generations, oldest, self.reached() if lineage.links else 0)

    def holds(self, slot: int) -> bool:
        return slot in self.keys.revocations()

    def key(self, slot: int) -> KeyFile:
        return self.keys.files.load(slot)

    @property
    def current(self) -> KeyFile:
        return self.key(self.holdings().current.slot)

    @property
    def bus(self) -> str:
        return normalize(self.choices.bus or self.current.bus)

    @property
    def keep(self) -> int | None:
        """How many seconds back from the newest period the home keeps periods. None is for ever."""
        return self.notes.number(Note.KEEP) or None

    def set_keep(self, seconds: int | None) -> None:
        before = self.keep
        if seconds == before:
            return
        with self.database.transaction():
            self.notes.set(Note.KEEP, seconds or 0)
            if before is not None and (seconds is None or seconds > before):
                # What was passed over as too old is wanted now.
                self.notes.drop_cursors()
            self._prune()

    def _prune(self) -> None:
        if self.keep is not None:
            self.updates.delete("period < ?", self.holdings().oldest_kept)

    def store(self, nodes: Sequence[UpdateNode]) -> None:
        with self.database.transaction():
            self.updates.put(nodes)
            for node in nodes:
                generation = self.lineage.numbered(generation_of(node.slot))
                if generation and generation.retired_from is not None and node.period >= generation.retired_from:
                    self.notes.set(Numbered.LATE.of(node.period), node.period)
            self._prune()

    def discard(self, damaged: Sequence[UpdateNode]) -> None:
        """They are then fetched again. On a disk that cannot be written they are only left out."""
        periods = format_runs(runs(sorted({node.period for node in damaged})))
        log.warning("the stored update is damaged in these periods, and must be fetched again: %s", periods)
        with suppress(UnavailableError), self.database.transaction():
            for node in damaged:
                self.updates.delete("period = ? AND leaf = ?", node.period, node.slot)
                self.notes.set(Numbered.LATE.of(node.period), node.period)
            self.notes.start_over(Note.UPDATE_ROUND)

    def nodes(self, period: int) -> list[UpdateNode]:
        check = self.updates.of_period(period)
        if check.damaged:
            self.discard(check.damaged)
        return check.sound + check.without_a_sum

    def slots_with(self, period: int) -> frozenset[int]:
        return frozenset(node.slot for node in self.nodes(period))

    def periods(self, slot: int | None = None) -> list[int]:
        """Those that this slot's key opens, or that any held key does. Oldest first."""
        return self.updates.periods(slot)

    def _ends(self) -> dict[int, int]:
        return ends_of_telling_the_time(self.keys.slots(), self.lineage)

    def newest(self, slot: int | None = None) -> int | None:
        """The latest period that this slot's key opens, or that any held key does, in the generation that is in use."""
        if not self.lineage.links:
            return self.updates.newest(slot)
        found = (self.updates.newest(each, end) for each, end in self._ends().items() if slot in (None, each))
        return max((period for period in found if period is not None), default=None)

    def newest_signed(self) -> int:
        """The latest period that is known to have begun, whether or not a held key opens it."""
        ends = self._ends()
        revocations = [period for slot, period in self.keys.revocations().items() if (period or 0) < ends.get(slot, 0)]
        known = (self.newest(), self.notes.number(Note.SHUT_OUT_OF), *revocations)
        return max(period or 0 for period in (self.lineage.base.first_period, *known))

    def reached(self) -> int:
        """Like `newest_signed`, but a server's word counts too. It is only for when to give bad news."""
        return max(self.newest_signed(), self.notes.number(Note.REACHED))

    def mark_revoked(self, slot: int, periods: list[int]) -> None:
        """Signed chunks show that the slot is shut out of these periods."""
        self.keys.shut_out(slot, min(periods))
        latest = max((period for period in periods if period < self._ends().get(slot, 0)), default=0)
        if slot in [key.slot for key in self.holdings().holder] and latest > self.newest_signed():
            self.notes.set(Note.SHUT_OUT_OF, latest)

    def revoked_from(self, slot: int) -> int | None:
        """The earliest period for which a signed chunk has shown that the slot is shut out."""
        return self.keys.revocations().get(slot)

    def lacks(self, period: int, slot: int) -> bool:
        """Whether the slot's update for the period is not held, and may still come."""
        return bool(self.lacking([period], slot))

    def lacking(self, periods: Sequence[int], slot: int) -> list[int]:
        """Those that it `lacks`, in their order. It is cheaper for many."""
        held, revoked_from = set[int](), self.revoked_from(slot)
        for run in runs(sorted(periods)):
            check = self.updates.of_slot(slot, run[0], run[-1])
            if check.damaged:
                self.discard(check.damaged)
            held.update(node.period for node in (*check.sound, *check.without_a_sum))
        return [period for period in periods if period not in held and (revoked_from is None or period < revoked_from)]

    def is_settled(self, period: int) -> bool:
        return self.holdings().is_settled(period, self.slots_with(period))

    def gaps(self) -> list[range]:
        holdings = self.holdings()
        return holdings.gaps({key.slot: self.periods(key.slot) for key in holdings.keys}, self.newest())

    def is_revocation_exact(self) -> bool:
        holdings = self.holdings()
        return holdings.is_revocation_exact(self.slots_with((holdings.revoked_from or 0) - 1))
