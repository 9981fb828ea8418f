"""Enrols a whole list. All of it is checked first, and a run that was interrupted can be run again.

A holder is journalled before its file is written: a key whose leaf is not on record could never be
revoked. Each holder carries its run's id, which stays in the output directory until the run ends.
So a second try knows which names are its own, and derives their files again.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Annotated

from keytide.authority.authority import Authority
from keytide.authority.key_index import key_file_name, read_index, write_index
from keytide.authority.master import check_recipient
from keytide.authority.name_list import NameList, Row
from keytide.authority.registry import HOLDERS, Holder
from keytide.authority.rules import Draft, Refusal
from keytide.schemas import armor
from keytide.schemas.ciphertext import locked
from keytide.schemas.errors import InputError, RefusedError, about
from keytide.schemas.files import read_limited
from keytide.schemas.key_file import KeyFile
from keytide.schemas.names import canonical_groups
from keytide.schemas.outputs import write_secret
from keytide.schemas.records import Record
from keytide.schemas.streams import StrPath
from keytide.schemas.text import quoted
from keytide.scheme.cores import parallel_map

_UNFINISHED = ".unfinished"
_BATCH = 256


@dataclass(frozen=True)
class _Run(Record):
    KIND = "run"
    id: Annotated[bytes, 16]


@dataclass(frozen=True)
class Summary:
    enrolled: int
    resumed: int
    """Enrolled by an interrupted run, whose files were written now."""
    unchanged: int


@dataclass
class _Work:
    fresh: list[Row] = field(default_factory=list)
    resumed: list[tuple[Row, Holder]] = field(default_factory=list)


def _holds_key(path: Path, holder: Holder, authority: Authority, *, trust_wrapped: bool) -> bool:
    """A wrapped file cannot be looked into."""
    with suppress(InputError):
        data = read_limited(path)
        if locked(data):
            return trust_wrapped
        key = KeyFile.decode(armor.unwrap(data))
        return key.leaf == holder.leaf and key.parameters == authority.parameters
    return False


def _sort_out(authority: Authority, names: NameList, directory: Path, run: bytes, reissue: bool, force: bool) -> _Work:
    work, faults, draft = _Work(), [], authority.ledger.draft(authority.actor)
    first_rows: dict[str, int] = {}
    for row, holder in zip(names.rows, authority.ledger.named([row.name for row in names.rows]), strict=True):
        path = directory / key_file_name(row.name)
        live = holder if holder and draft.is_live(holder) else None
        same = live if live and live.groups == row.groups else None
        if first_rows.setdefault(row.name, row.number) != row.number:
            faults.append((row.number, f"{quoted(row.name)} is also in row {first_rows[row.name]}"))
        elif same and same.run == run:
            if not _holds_key(path, same, authority, trust_wrapped=not force):
                work.resumed.append((row, same))
        elif holder and not live and not reissue:
            # An old spreadsheet that is run again must not bring a stolen device's name back unasked.
            faults.append((row.number, f"{quoted(row.name)} was revoked; pass --reissue to give it a new key"))
        elif live and not reissue:
            if not same or not _holds_key(path, same, authority, trust_wrapped=True):
                faults.append((row.number, str(Refusal("enrolled", row.name))))
        elif os.path.lexists(path) and not force:
            faults.append((row.number, f"{path} already exists; pass --force to replace it"))
        else:
            work.fresh.append(row)
    if faults:
        names.refuse(faults)
    free = authority.parameters.capacity - draft.head.dealt
    if len(work.fresh) > free:
        raise RefusedError(f"{names.source} needs {len(work.fresh):,} leaves, and the tree has {free:,} left")
    return work


def with_defaults(names: NameList, groups: tuple[str, ...], wrap_to: str | None) -> NameList:
    """Adds groups to every row, and a recipient to the rows that have none."""
    if wrap_to:
        check_recipient(wrap_to)
    rows = []
    for row in names.rows:
        with about(f"{names.source}, row {row.number}"):
            rows.append(Row(row.number, row.name, canonical_groups(row.groups + groups), row.wrap_to or wrap_to))
    return replace(names, rows=rows)


def enroll_all(
    authority: Authority,
    names: NameList,
    out_dir: StrPath,
    *,
    reissue: bool = False,
    force: bool = False,
    dry_run: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Summary:
    directory, marker = Path(out_dir), Path(out_dir, _UNFINISHED)
    with about(marker):
        run = _Run.decode(read_limited(marker)) if marker.exists() else _Run(os.urandom(16))
    indexed = read_index(directory)
    work = _sort_out(authority, names, directory, run.id, reissue, force)
    total = len(work.fresh) + len(work.resumed)
    summary = Summary(len(work.fresh), len(work.resumed), len(names.rows) - total)
    if dry_run:
        return summary
    authority.change(lambda _: None)  # An interrupted run may have stopped before its entries reached the bus.
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_secret(marker, run.encode(), replace=True)

    def decide(rows: list[Row], draft: Draft) -> list[tuple[Row, Holder]]:
        draft.prefetch(HOLDERS, (row.name.encode() for row in rows))
        return [(row, draft.enroll(row.name, row.groups, reissue=reissue, run=run.id)[0]) for row in rows]

    def holders() -> Iterator[tuple[Row, Holder]]:
        yield from work.resumed
        for start in range(0, len(work.fresh), _BATCH):
            yield from authority.change(partial(decide, work.fresh[start : start + _BATCH]))

    def write(pair: tuple[Row, Holder]) -> None:
        row, holder = pair
        text = authority.master.key_file(holder, authority.bus_address, row.wrap_to)
        write_secret(directory / key_file_name(row.name), text, replace=force)

    for done, _ in enumerate(parallel_map(write, holders()), 1):
        progress(done, total)
    write_index(directory, [*indexed, *(row.name for row in names.rows)])
    marker.unlink()
    return summary
