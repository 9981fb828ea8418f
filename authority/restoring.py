"""Makes an authority from a backup."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import reduce
from pathlib import Path

from keytide.authority.authority import Authority
from keytide.authority.directory import Config, new_directory
from keytide.authority.journal.backup import BackupHeader, read_backup
from keytide.authority.journal.bus_copy import AWAITING_THE_CURE
from keytide.authority.journal.replaying import check_bus, replay, with_rotations
from keytide.authority.keys.locking import Unlock
from keytide.authority.recovery.new_bus import check_dealt, check_nothing_later
from keytide.authority.recovery.recovering import Recovery
from keytide.authority.registry.contract import Writes
from keytide.authority.registry.generations import Generations
from keytide.authority.rotation.curing import RestoredBlind
from keytide.authority.rotation.suspects import check_journal_is_there
from keytide.authority.rules import Draft, first_head
from keytide.authority.tickets import rules as ticket_rules
from keytide.authority.updates.progress import Progress
from keytide.bus.base import Unknown
from keytide.bus.blocking import BlockingBus
from keytide.bus.opening import open_bus
from keytide.bus.rotation.feed import BusFeed
from keytide.reporting.errors import InputError, KeytideError, RefusedError
from keytide.schemas.authority.journal import Enrolled, chain, decode_entry
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.authority")


def _is_gone(bus: str) -> bool:
    return "://" not in bus and not Path(bus).exists()


def _links_on_the_old_bus(authority: Authority, address: str) -> list[bytes]:
    if address == authority.bus_address or _is_gone(address):
        return []
    try:
        with closing(BlockingBus(open_bus(address, authority.directory))) as bus:
            answer = bus.run(BusFeed(bus.bus, authority.bus_copy.topics).records())
    except KeytideError as error:
        answer = Unknown(str(error))
    if not isinstance(answer, Unknown):
        return answer
    if not answer.is_usual:
        log.warning("the old bus cannot say whether there was a rotation after the backup: %s", answer.reason)
    return []


def _drafted(authority: Authority, entries: list[bytes]) -> tuple[Draft, set[str]]:
    """The backup as a registry that is not written yet, and its holders' ids."""
    draft, names = Draft.from_nothing(authority.parameters, authority.ledger.clock(), "recovery"), set()
    for entry in map(decode_entry, entries):
        draft.apply(entry)
        if isinstance(entry, Enrolled):
            names.add(entry.holder_id)
    return draft, names


def _await_the_cure(authority: Authority, entries: list[bytes], *, is_blind: bool) -> Recovery:
    draft, _ = _drafted(authority, entries)
    cancelled = ticket_rules.cancel_all(draft, map(decode_entry, entries)) if is_blind else []
    if is_blind:
        draft.note(RestoredBlind())
        # The past is not published again: its covers could take in a key whose revocation is forgotten.
        draft.note(Progress(max(draft.head.unsealed, authority.parameters.schedule.period_at(draft.now_ms / 1000))))
    draft.note(AWAITING_THE_CURE)
    if not authority.ledger.registry.commit(None, draft.writes):
        raise RefusedError("that registry is not empty, and the thief may have written to it; choose an empty one")
    authority.settle_directory()
    generation = draft.generations.lineage.newest.number
    return Recovery(0, {}, generation=generation, cancelled_tickets=tuple(each.hex() for each in cancelled))


def _config_for(header: BackupHeader, bus: StrPath | None, registry: StrPath | None, *, may_be_new: bool) -> Config:
    config = Config(header.bus, Config.registry, header.retention, header.max_jump)
    if may_be_new and _is_gone(header.bus):
        config = replace(config, bus=Config.bus)
        if bus is None:
            log.warning(
                "the embedded bus %s is gone, so the new one is %s in the new directory", header.bus, Config.bus
            )
    config = config.placed(bus, registry)
    if not may_be_new and _is_gone(config.bus):
        raise InputError(
            f"the embedded bus {config.bus} is not here, so nothing shows whether the backup is up to date; give its "
            "place with --bus or, if there was no enrolment, revocation or rotation since the backup, and no ticket "
            "was cancelled and no operator removed, pass --new-bus"
        )
    return config


def restore(
    path: StrPath,
    directory: StrPath,
    *,
    bus: StrPath | None = None,
    registry: StrPath | None = None,
    new_bus: bool = False,
    drop_rotation: bool = False,
    params: StrPath | None = None,
    stolen: bool = False,
    accept_lossy_redis: bool = False,
    replicas: int | None = None,
    unlock: Unlock | None = None,
    clock: Callable[[], float] = time.time,
) -> Recovery:
    """Makes a new directory from a backup, and then catches up with all that the bus saw since.

    `params` is the newest `params.pub` that can be found. On a new bus, only that can show a later rotation.
    With `stolen`, the bus is not believed, and the directory does nothing until `rotate(stolen=True)`.
    """
    header, entries = read_backup(path)
    parameters = Parameters.decode(header.parameters)
    elsewhere = Lineage.load(params) if params else Lineage(parameters)
    if elsewhere.base != parameters:
        raise InputError("the parameters are of another authority than the backup")
    config = _config_for(header, bus, registry, may_be_new=new_bus)
    config = replace(config, accept_lossy_redis=accept_lossy_redis, replicas=replicas or 0)
    with (
        new_directory(Path(directory), parameters, header.stored_master, config),
        Authority.open(directory, unlock=unlock, clock=clock) as authority,
    ):
        authority.check_registry()
        known = with_rotations(Generations(parameters), 1, entries)
        if stolen:
            if not new_bus:
                check_journal_is_there(authority.bus_copy, known, header.revision)
            if (later := elsewhere.newest.number) > known.lineage.newest.number:
                log.warning(
                    "--params shows generation %d, which this backup lacks, with all that was revoked then", later
                )
            return _await_the_cure(authority, entries, is_blind=new_bus)
        # Before the registry is touched: workers that wait on an emptied one would go on with whatever it gets.
        if not check_bus(authority.bus_copy, known, new_bus=new_bus).has_pages:
            check_nothing_later(known, elsewhere.records, "the file of --params")
            check_nothing_later(known, _links_on_the_old_bus(authority, header.bus), "the old bus")
            check_dealt(*_drafted(authority, entries), authority.masters, may_drop=drop_rotation)
        ledger = authority.ledger
        # A registry that other workers use, or that an interrupted restore left, is carried on from its head.
        ledger.registry.commit(None, Writes(first_head(parameters)))
        head = ledger.head()
        if reduce(chain, entries[: head.revision], parameters.fingerprint) == head.digest:
            replay(ledger, entries[head.revision :])
        return authority.recover(new_bus=new_bus, drop_rotation=drop_rotation)
