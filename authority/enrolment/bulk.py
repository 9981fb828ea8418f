"""Enrols a whole list. All of it is checked first, and a run that was interrupted can be run again."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

from keytide.authority.enrolment.bulk_plan import Item, Plan, Summary, make_plan
from keytide.authority.enrolment.key_index import key_file_name, read_index, write_index
from keytide.authority.enrolment.name_list import NameList, Row
from keytide.authority.enrolment.single import check_planned
from keytide.authority.enrolment.standing import Action, Choices, Folder, lists_its_files
from keytide.authority.enrolment.unfinished import PREFIX, Marker, marker_name, saying_what_changed
from keytide.authority.journal.ledger import Ledger
from keytide.authority.keys.key_ring import Masters
from keytide.authority.keys.master_key import check_recipient
from keytide.authority.registry.contract import HOLDERS, Holder
from keytide.authority.rules import Draft, Origin
from keytide.reporting.errors import InputError, RefusedError, about
from keytide.reporting.text import counted, quoted
from keytide.schemas.names import canonical_groups
from keytide.schemas.parameters import Parameters
from keytide.scheme.cores import parallel_map
from keytide.storage.locks import alone_in
from keytide.storage.outputs import TEMPORARY_FILES, open_output
from keytide.storage.streams import StrPath

__all__ = ["Summary", "enroll_all", "with_defaults"]

log = logging.getLogger("keytide.authority")

T = TypeVar("T")

_BATCH = 256


class Issuer(Protocol):
    """What a run needs of an authority."""

    parameters: Parameters
    ledger: Ledger
    actor: str
    bus_address: str

    @property
    def masters(self) -> Masters: ...
    def change(self, decide: Callable[[Draft], T]) -> T: ...


def with_defaults(names: NameList, groups: tuple[str, ...], wrap_to: str | None, device: str | None = None) -> NameList:
    """Adds groups to every row, and a recipient and a label to the rows that have none."""
    recipient = check_recipient(wrap_to) if wrap_to else None
    rows = []
    for row in names.rows:
        with about(f"{names.source}, row {row.number}"):
            label = device if row.device is None else row.device
            rows.append(
                Row(row.number, row.name, canonical_groups(row.groups + groups), row.wrap_to or recipient, label)
            )
    return replace(names, rows=rows)


def _state(holder: Holder | None) -> tuple[int, int | None] | None:
    """What a plan rests on. A handover changes none of it."""
    return None if holder is None else (holder.slots[0], holder.revoked_from)


class _Run:
    def __init__(self, authority: Issuer, names: NameList, directory: Path, choices: Choices) -> None:
        self._authority, self._names, self._directory, self._choices = authority, names, directory, choices
        self._indexed = read_index(directory)
        self._folder = self._read_folder()
        self._plan = self._make_plan()
        if choices.reissue and self._plan.is_all_done():
            # Those keys may have been in use for months. Asking again means replacing them again.
            self._folder.own.renew()
            self._folder = replace(self._folder, markers={})
            self._plan = self._make_plan()
        self._revoked_from, self._lineage = authority.ledger.head().unsealed, authority.ledger.generations().lineage

    def _read_folder(self) -> Folder:
        """Runs that only add names share one marker. A run that replaces keys has its own, named for its list."""
        own_name = PREFIX
        if self._choices.replaces_keys:
            rows = sorted((row.id, row.groups) for row in self._names.rows)
            own_name = marker_name("list", self._authority.parameters.id, self._choices.reissue, rows)
        paths = {self._directory / own_name, self._directory / PREFIX, *self._directory.glob(f"{PREFIX}-list-*")}
        markers = {path.name: Marker(path) for path in paths}
        left = {marker.id: marker for marker in markers.values() if marker.was_left}
        return Folder(markers[own_name], left, set(self._indexed))

    def _make_plan(self) -> Plan:
        ledger = self._authority.ledger
        draft = ledger.draft(self._authority.actor)
        return make_plan(ledger, draft, self._names, self._directory, self._folder, self._choices)

    def summary(self) -> Summary:
        return self._plan.summary(self._revoked_from)

    def _issue(self, items: list[Item], draft: Draft) -> list[tuple[Row, Holder]]:
        draft.prefetch(HOLDERS, (item.row.id.encode() for item in items))
        self._revoked_from, self._lineage = draft.head.unsealed, draft.generations.lineage
        for parameters in draft.open_generations():
            self._authority.masters.of(parameters)
        issued = []
        for item in items:
            row = item.row
            if _state(draft.holder(row.id)) != _state(item.holder):
                raise RefusedError(f"{quoted(row.name)} was enrolled or revoked by someone else during this run")
            reissue, keep_groups = item.replaces_live_key or self._choices.reissue, self._choices.keep_groups
            done = draft.enroll(
                row.name,
                row.groups,
                reissue=reissue,
                keep_groups=keep_groups,
                planned=self._choices.planned,
                device=row.device,
                origin=Origin(self._folder.own.id, row.wrap_to),
            )
            issued.append((row, done.holder))
        return issued

    def _holders(self) -> Iterator[tuple[Row, Holder]]:
        yield from ((item.row, item.holder) for item in self._plan.items[Action.WRITE_FILE] if item.holder)
        fresh = self._plan.items[Action.ISSUE]
        for start in range(0, len(fresh), _BATCH):
            yield from self._authority.change(partial(self._issue, fresh[start : start + _BATCH]))

    def _write(self, pair: tuple[Row, Holder]) -> None:
        row, holder = pair
        text = self._authority.masters.key_file(holder, self._lineage, self._authority.bus_address, row.wrap_to)
        marker = self._folder.markers.get(holder.run_id, self._folder.own)

        def note() -> None:
            if lists_its_files(marker):
                marker.note_file(holder.slots[0], text)

        path = self._directory / key_file_name(row.id)
        with open_output(path, replace=self._choices.force, before_placing=note) as file:
            file.write(text)

    def _what_changed(self) -> str:
        fresh = self._plan.items[Action.ISSUE]
        holders = self._authority.ledger.named([item.row.id for item in fresh])
        issued = [
            item
            for item, holder in zip(fresh, holders, strict=True)
            if holder and _state(holder) != _state(item.holder) and holder.run_id == self._folder.own.id
        ]
        revoked = sum(item.replaces_live_key for item in issued)
        return (
            f"by then this run had enrolled {len(issued):,} of {counted(len(fresh), 'name')} and revoked "
            f"{counted(revoked, 'key')}; some key files may be missing, so run the same command again to finish"
        )

    def _owes_files(self, marker: Marker) -> bool:
        """Whether a run of another list, which was interrupted, still needs the marker."""
        draft, listed = self._authority.ledger.draft(self._authority.actor), set(read_index(self._directory))
        return any(
            holder.run_id == marker.id and draft.is_live(holder) and holder.id not in listed
            for holder in self._authority.ledger.holders()
        )

    def carry_out(self, progress: Callable[[int, int], None]) -> None:
        items, own = self._plan.items, self._folder.own
        self._authority.change(lambda _: None)  # An interrupted run may have stopped before its entries were out.
        with saying_what_changed(self._what_changed):
            for leftover in self._directory.glob(TEMPORARY_FILES) if self._folder.markers else ():
                leftover.unlink(missing_ok=True)  # A key that a killed run was just putting in place.
            for marker in {own, *self._folder.markers.values()}:
                marker.save()
            total = len(items[Action.ISSUE]) + len(items[Action.WRITE_FILE])
            for done, _ in enumerate(parallel_map(self._write, self._holders()), 1):
                progress(done, total)
            skipped = {item.row.id for item in items[Action.SKIP]}
            listed = [row.id for row in self._names.rows if row.id not in skipped]
            write_index(self._directory, [*self._indexed, *listed])
            if lists_its_files(own) or not own.was_left or not self._owes_files(own):
                own.remove()


def enroll_all(
    authority: Issuer,
    names: NameList,
    out_dir: StrPath,
    *,
    reissue: bool = False,
    reissue_revoked: bool = False,
    skip_revoked: bool = False,
    skip_enrolled: bool = False,
    keep_groups: bool = False,
    force: bool = False,
    dry_run: bool = False,
    planned: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Summary:
    """`reissue` replaces the key of every row. `reissue_revoked` gives new keys to the revoked rows alone."""
    if (skip_revoked and reissue_revoked) or (skip_enrolled and reissue):
        raise InputError("the same rows cannot be both skipped and reissued")
    directory = Path(out_dir)
    check_planned(planned=planned, reissue=reissue)
    choices = Choices(reissue, reissue_revoked, skip_revoked, skip_enrolled, keep_groups, force, dry_run, planned)
    if dry_run:
        return _Run(authority, names, directory, choices).summary()
    is_new = not directory.exists()
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        # Two runs at once would each take the other for an interrupted one.
        with alone_in(
            directory, lambda: log.warning("waiting for another `keytide enroll` to finish in %s", directory)
        ):
            run = _Run(authority, names, directory, choices)
            run.carry_out(progress)
            return run.summary()
    except BaseException:
        if is_new:
            with suppress(OSError):  # It stays if anything has been written.
                directory.rmdir()
        raise
