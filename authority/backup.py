"""A whole authority in one file: a header, then its journal. The master key stays locked if it was."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

from keytide.authority.authority import Authority
from keytide.authority.directory import MASTER, Config, new_directory, places
from keytide.authority.master import Unlock
from keytide.authority.recovery import Recovery, check_bus, replay
from keytide.authority.registry import Writes
from keytide.authority.rules import first_head
from keytide.schemas.errors import InputError, about
from keytide.schemas.files import read_limited
from keytide.schemas.frames import END, frame, read_framed_file
from keytide.schemas.journal import chain
from keytide.schemas.outputs import open_output
from keytide.schemas.parameters import Parameters
from keytide.schemas.records import Digest, Record
from keytide.schemas.streams import StrPath, open_input


@dataclass(frozen=True, repr=False)
class BackupHeader(Record):
    KIND = "backup"

    parameters: bytes
    stored_master: bytes
    bus: str
    retention: str
    max_jump: str
    revision: int
    digest: Digest


def backup(authority: Authority, output: StrPath, *, force: bool = False) -> int:
    """Safe while workers run. Returns the revision that was saved."""
    head, config = authority.ledger.head(), authority.config
    with about(authority.directory / MASTER):
        master = read_limited(authority.directory / MASTER)
    header = BackupHeader(
        authority.parameters.encode(),
        master,
        authority.bus_address,
        config.retention,
        config.max_jump,
        head.revision,
        head.digest,
    )
    with open_output(output, replace=force) as file:
        file.write(frame(header.encode()))
        file.writelines(frame(entry) for *_, entry in authority.ledger.entries(0, head.revision))
        file.write(END)
    return head.revision


def _read(path: StrPath) -> tuple[BackupHeader, list[bytes]]:
    """The header and the journal, checked. It is read once, as it may come through a pipe."""
    with about(path), open_input(path) as file:
        first, *entries = read_framed_file(file, BackupHeader.KIND, "backup")
        header = BackupHeader.decode(first)
        if reduce(chain, entries, Parameters.decode(header.parameters).fingerprint) != header.digest:
            raise InputError("its journal is damaged")
    return header, entries


def restore(
    path: StrPath,
    directory: StrPath,
    *,
    bus: StrPath | None = None,
    registry: StrPath | None = None,
    new_bus: bool = False,
    accept_lossy_redis: bool = False,
    unlock: Unlock | None = None,
    clock: Callable[[], float] = time.time,
) -> Recovery:
    """Makes a new directory from a backup, and then catches up with all that the bus saw since."""
    header, entries = _read(path)
    parameters = Parameters.decode(header.parameters)
    config = Config(header.bus, Config.registry, header.retention, header.max_jump, accept_lossy_redis)
    if new_bus and "://" not in header.bus and not Path(header.bus).exists():
        config = replace(config, bus=Config.bus)
    config = replace(config, **places(bus, registry))  # type: ignore[arg-type]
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
        check_bus(authority.mirror, new_bus=new_bus)
        ledger = authority.ledger
        # A registry that other workers use, or that an interrupted restore left, is carried on from its head.
        ledger.registry.commit(None, Writes(first_head(parameters)))
        head = ledger.head()
        if reduce(chain, entries[: head.revision], parameters.fingerprint) == head.digest:
            replay(ledger, entries[head.revision :])
        return authority.recover(new_bus=new_bus)
