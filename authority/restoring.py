"""Makes an authority from a backup."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from pathlib import Path

from keytide.authority.authority import Authority
from keytide.authority.directory import Config, new_directory
from keytide.authority.journal.backup import read_backup
from keytide.authority.journal.recovery import Recovery, check_bus, replay, with_rotations
from keytide.authority.master_file import Unlock
from keytide.authority.registry.contract import Writes
from keytide.authority.registry.generations import Generations
from keytide.authority.rules import first_head
from keytide.reporting.errors import InputError
from keytide.schemas.journal import chain
from keytide.schemas.parameters import Parameters
from keytide.storage.streams import StrPath


def restore(
    path: StrPath,
    directory: StrPath,
    *,
    bus: StrPath | None = None,
    registry: StrPath | None = None,
    new_bus: bool = False,
    accept_lossy_redis: bool = False,
    replicas: int | None = None,
    unlock: Unlock | None = None,
    clock: Callable[[], float] = time.time,
) -> Recovery:
    """Makes a new directory from a backup, and then catches up with all that the bus saw since."""
    header, entries = read_backup(path)
    parameters = Parameters.decode(header.parameters)
    config = Config(header.bus, Config.registry, header.retention, header.max_jump, accept_lossy_redis)
    if new_bus and "://" not in header.bus and not Path(header.bus).exists():
        config = replace(config, bus=Config.bus)
    config = replace(config.placed(bus, registry), replicas=replicas or 0)
    if "://" not in config.bus and not new_bus and not Path(config.bus).exists():
        raise InputError(
            f"the embedded bus {config.bus} is not here, so nothing shows whether the backup is up to date; "
            "give its place with --bus or, if nobody was enrolled or revoked since the backup, pass --new-bus"
        )
    with (
        new_directory(Path(directory), parameters, header.stored_master, config),
        Authority.open(directory, unlock=unlock, clock=clock) as authority,
    ):
        authority.check_registry()
        # Before the registry is touched: workers that wait on an emptied one would go on with whatever it gets.
        check_bus(authority.bus_copy, new_bus=new_bus, known=with_rotations(Generations(parameters), 1, entries))
        ledger = authority.ledger
        # A registry that other workers use, or that an interrupted restore left, is carried on from its head.
        ledger.registry.commit(None, Writes(first_head(parameters)))
        head = ledger.head()
        if reduce(chain, entries[: head.revision], parameters.fingerprint) == head.digest:
            replay(ledger, entries[head.revision :])
        return authority.recover(new_bus=new_bus)
