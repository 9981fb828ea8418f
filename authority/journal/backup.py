"""A whole authority in one file: a header, then its journal. The master key stays locked if it was."""

import logging
from functools import reduce
from pathlib import Path
from typing import Protocol

from keytide.authority.directory import MASTER, Config, check_is_no_part
from keytide.authority.journal.ledger import Ledger
from keytide.reporting.errors import InputError, about
from keytide.runtime.frozen import frozen
from keytide.schemas.authority.journal import chain
from keytide.schemas.codec.frames import END, frame, read_framed_file
from keytide.schemas.codec.records import Digest, Record
from keytide.schemas.parameters import Parameters
from keytide.storage.files import read_limited
from keytide.storage.outputs import open_output
from keytide.storage.streams import StrPath, open_input

log = logging.getLogger("keytide.authority")


@frozen(repr=False)
class BackupHeader(Record):
    KIND = "backup"

    parameters: bytes
    stored_master: bytes
    bus: str
    retention: str
    max_jump: str
    revision: int
    digest: Digest


class Saved(Protocol):
    """What a backup needs of an authority."""

    directory: Path
    config: Config
    parameters: Parameters
    bus_address: str
    ledger: Ledger


def backup(authority: Saved, output: StrPath, *, force: bool = False) -> int:
    """Safe while workers run. Returns the revision that was saved."""
    head, config = authority.ledger.head(), authority.config
    check_is_no_part(output, authority.directory, config)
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
    if not authority.ledger.generations().is_complete or authority.ledger.head().generation != head.generation:
        log.warning("a rotation is under way, so this backup needs the bus to be restored; take another when it ends")
    return head.revision


def read_backup(path: StrPath) -> tuple[BackupHeader, list[bytes]]:
    """The header and the journal, checked. It is read once, as it may come through a pipe."""
    with about(path), open_input(path) as file:
        first, *entries = read_framed_file(file, BackupHeader.KIND, "backup")
        header = BackupHeader.decode(first)
        if reduce(chain, entries, Parameters.decode(header.parameters).fingerprint) != header.digest:
            raise InputError("its journal is damaged")
    return header, entries
