"""Makes the files hold the values in force, and runs the reload commands that this calls for."""

import logging
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from keytide.reporting.errors import InputError, KeytideError, UnavailableError, explain
from keytide.runtime.children import fault_of
from keytide.subscriber.home.environment import TIMEOUT, environment
from keytide.subscriber.secrets.config import SecretsConfig, Wanted
from keytide.subscriber.secrets.placing import FileState, place_together, state_of
from keytide.subscriber.secrets.state import Held, Owed
from keytide.subscriber.secrets.vault import Vault

log = logging.getLogger("keytide.subscriber")


def key_of(path: Path) -> bytes:
    return os.fsencode(path)


def value_for(wanted: Wanted, held: Held) -> bytes | None:
    return None if held.contents.is_withdrawn else held.contents.part(wanted.part)


def _changing_together(wanted: Sequence[Wanted]) -> list[list[Wanted]]:
    """The files that hold parts of one secret."""
    groups: dict[object, list[Wanted]] = defaultdict(list)
    for each in wanted:
        groups[each.place if each.part else each.path].append(each)
    return list(groups.values())


class Applier:
    def __init__(self, vault: Vault) -> None:
        self._vault, self._store = vault, vault.store
        self._unnoted: dict[Path, Owed] = {}
        """Reloads that are owed, and that a full or read-only home could not note."""
        self._paid: dict[Path, bytes] = {}
        """Those that have ended well, and are still noted as owed."""
        self.faults: dict[Path, str] = {}
        """Why files could not be brought up to date at the last try."""

    def _owe(self, states: Mapping[Wanted, FileState]) -> None:
        changed = [each for each, state in states.items() if each.reload and state is not FileState.WRONG_ACCESS]
        owed = {each.path: Owed(os.urandom(8)) for each in changed}
        try:
            self._store.put([(key_of(path), note) for path, note in owed.items()])
        except UnavailableError:
            if FileState.OTHER_CONTENTS in states.values():
                raise  # After a crash, the service would keep the old value for good.
            self._unnoted |= owed

    def _write(self, files: list[Wanted], config: SecretsConfig) -> None:
        if (held := self._store.get(Held, files[0].place.tag)) is None:
            return
        values = {each: value_for(each, held) for each in files}
        states = {each: found for each in files if (found := state_of(each, values[each])) is not FileState.RIGHT}
        if states and config.distrust:
            raise InputError(config.distrust)
        lacks_a_part = files[0].part and any(each.may_be_a_part_of(files[0].place) for each in config.faulty)
        if lacks_a_part and not held.contents.is_withdrawn and FileState.OTHER_CONTENTS in states.values():
            raise InputError("its parts change together, and the configuration of another part has a fault")
        if states:
            place_together({each: values[each] for each in states}, lambda: self._owe(states))
        for each in states:
            log.info("%s %s, for the secret %s", "wrote" if values[each] else "removed", each.path, each.place)

    def write(self, config: SecretsConfig) -> None:
        """Call it in the turn for secrets. The value that is held is written, even if a newer one cannot be opened."""
        faults: dict[Path, str] = {}
        for files in _changing_together(config.wanted):
            paths = [each.path for each in files]
            try:
                self._vault.settle(files[0].place, max(each.max_age for each in files))
            except KeytideError as error:
                faults |= dict.fromkeys(paths, explain(error))
            try:
                self._write(files, config)
            except (KeytideError, OSError) as error:
                faults |= dict.fromkeys(paths, explain(error))
        self.faults = faults
        self._strike_off_the_paid()

    def owed(self, path: Path) -> Owed | None:
        owed = self._unnoted.get(path) or self._store.get(Owed, key_of(path))
        return None if owed and self._paid.get(path) == owed.change else owed

    def _strike_off_the_paid(self) -> None:
        """On a full disk that has to wait."""
        with suppress(UnavailableError):
            self._store.drop(Owed, [key_of(path) for path in self._paid if self.owed(path) is None])
            self._paid.clear()

    def due_reloads(self, config: SecretsConfig) -> dict[tuple[str, ...], dict[Wanted, Owed]]:
        """By command, so that one which several files share runs once."""
        due: dict[tuple[str, ...], dict[Wanted, Owed]] = defaultdict(dict)
        for each in () if config.distrust else config.wanted:
            if each.reload and each.path not in self.faults and (owed := self.owed(each.path)):
                due[each.reload][each] = owed
        return due

    async def reload(self, command: tuple[str, ...], files: dict[Wanted, Owed]) -> str | None:
        """Returns what went wrong, if anything did."""
        names, paths = dict.fromkeys(each.place.name for each in files), (str(each.path) for each in files)
        facts = {"EVENT": "secret", "SECRET": "\n".join(names), "PATH": "\n".join(paths)}
        fault = await fault_of(command, environment(self._vault.home, facts), TIMEOUT)
        return f"the reload command {command[0]} {fault}" if fault else None

    def note(self, files: dict[Wanted, Owed], fault: str | None) -> None:
        """Call it in the turn for secrets, once `reload` has ended."""
        for each, owed in files.items():
            now = self.owed(each.path)
            if now is None or now.change != owed.change or now.fault == fault:
                continue
            if each.path in self._unnoted:
                del self._unnoted[each.path]
                self._unnoted |= {each.path: replace(owed, fault=fault)} if fault else {}
            elif fault:
                self._store.put([(key_of(each.path), replace(owed, fault=fault))])
            else:
                self._paid[each.path] = owed.change
        self._strike_off_the_paid()
