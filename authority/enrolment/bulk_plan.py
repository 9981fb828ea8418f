"""Checks a whole list against the registry and the output directory, and says what enrolling it would do."""

import os
import shlex
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

from keytide.authority.enrolment.key_index import key_file_name
from keytide.authority.enrolment.name_list import NameList, Row
from keytide.authority.enrolment.standing import Action, Choices, Folder, Standing, action, refusal, standing
from keytide.authority.journal.ledger import Ledger
from keytide.authority.registry.contract import Holder
from keytide.authority.rules import Draft
from keytide.reporting.errors import RefusedError
from keytide.reporting.text import counted, quoted, some_of
from keytide.runtime.frozen import frozen
from keytide.schemas import limits


@dataclass(frozen=True, slots=True)
class Item:
    row: Row
    holder: Holder | None
    """The name's newest key when the list was checked."""
    standing: Standing

    @property
    def replaces_live_key(self) -> bool:
        return self.standing not in (Standing.NEW, Standing.REVOKED)


@frozen
class Summary:
    enrolled: int
    resumed: int
    """Enrolled by an interrupted run, whose files were written now."""
    unchanged: int
    revoked: int = 0
    """Live keys that were replaced."""
    skipped: int = 0
    revoked_from: int | None = field(default=None, compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)
    """What was brought back, dropped or passed over, for the user to see."""


_NOTES = {
    (Action.ISSUE, Standing.REVOKED): "revoked before, and enrolled again",
    (Action.ISSUE, Standing.STRANDED): "left without a key by a rotation, and enrolled again",
    (Action.SKIP, Standing.REVOKED): "passed over as revoked",
    (Action.SKIP, Standing.REVOKED_MEANWHILE): "passed over, as revoked since the interrupted run",
    (Action.SKIP, Standing.LIVE_WITH_OTHER_GROUPS): "passed over, as enrolled in other groups",
    (Action.SKIP, Standing.LIVE_WITH_ITS_KEY_ELSEWHERE): "passed over, as enrolled with the key elsewhere",
    (Action.SKIP, Standing.LIVE_ON_OTHER_DEVICES): "passed over, as enrolled on devices with labels",
    (Action.KEEP, Standing.FILE_MOVED): "enrolled earlier, with the key file since taken out of the directory",
    (Action.KEEP, Standing.DONE_BY_THIS_RUN): "replaced by the interrupted run, and not again (a further run would)",
    (Action.WRITE_FILE, Standing.FILE_NOT_WRAPPED): "with a plain key file, now wrapped",
}


class Plan:
    def __init__(self, choices: Choices) -> None:
        self.items: dict[Action, list[Item]] = {each: [] for each in Action}
        self._choices = choices

    def is_all_done(self) -> bool:
        """An earlier run did all of this, and lacked only its last step."""
        done = any(item.standing is Standing.DONE_BY_THIS_RUN for item in self.items[Action.KEEP])
        return done and not self.items[Action.ISSUE] and not self.items[Action.WRITE_FILE]

    def _way_to_keep(self, group: str) -> str:
        if self._choices.dry_run:
            return "--keep-groups keeps it"
        option = shlex.quote(f"--group={group}")
        return f"to undo that, enrol just these again with `--reissue --force --keep-groups {option}`"

    def _notes(self) -> tuple[str, ...]:
        names: dict[str, list[str]] = defaultdict(list)
        for chosen, items in self.items.items():
            for item in items:
                if note := _NOTES.get((chosen, item.standing)):
                    names[note].append(item.row.title)
        for item in self.items[Action.ISSUE]:
            if item.holder and not self._choices.keep_groups:
                for group in sorted(set(item.holder.groups) - set(item.row.groups)):
                    names[f"dropped from group {quoted(group)} ({self._way_to_keep(group)})"].append(item.row.title)
            if item.holder and item.holder.revoked_from is not None and item.replaces_live_key:
                names["no longer set to expire (`keytide revoke --at` sets that again)"].append(item.row.title)
        return tuple(f"{counted(len(found), 'name')} {note}: {some_of(found)}" for note, found in names.items())

    def summary(self, revoked_from: int) -> Summary:
        issued, written = len(self.items[Action.ISSUE]), self.items[Action.WRITE_FILE]
        resumed = sum(item.standing is Standing.FILE_OWED for item in written)
        kept, skipped = len(self.items[Action.KEEP]) + len(written) - resumed, len(self.items[Action.SKIP])
        revoked = sum(item.replaces_live_key for item in self.items[Action.ISSUE])
        return Summary(issued, resumed, kept, revoked, skipped, revoked_from if revoked else None, self._notes())


def _fault(item: Item, chosen: Action, path: Path, choices: Choices) -> str | None:
    row, holder = item.row, item.holder
    if chosen is Action.REFUSE:
        return refusal(item.standing, row.title)
    if chosen in (Action.ISSUE, Action.WRITE_FILE) and os.path.lexists(path):
        if os.path.isdir(path):
            return f"{path} is a directory; move it away"
        if not choices.force and item.standing is Standing.FILE_NOT_WRAPPED:
            return f"{path} is not wrapped; pass --force to wrap it, which changes no key"
        if not choices.force:
            return f"{path} already exists; pass --force to replace it"
    is_merged = chosen is Action.ISSUE and choices.keep_groups
    if is_merged and holder and len({*row.groups, *holder.groups}) > limits.GROUPS:
        return f"with the groups that it keeps, {quoted(row.name)} would be in more than {limits.GROUPS}"
    return None


def _with_default_devices(rows: list[Row]) -> list[Row]:
    """Beside rows that give its name's other devices, a row with no label is plainly for the default one."""
    labelled = {row.name for row in rows if row.device}
    return [replace(row, device="") if row.device is None and row.name in labelled else row for row in rows]


def _beyond_the_devices_limit(draft: Draft, items: list[Item]) -> list[tuple[int, str]]:
    counts, faults = dict[str, int](), []
    for row in (item.row for item in items if item.row.device is not None and not item.replaces_live_key):
        if row.name not in counts:
            counts[row.name] = sum(map(draft.is_live, draft.devices(row.name)))
        counts[row.name] += 1
        if counts[row.name] > limits.DEVICES:
            faults.append((row.number, f"{quoted(row.name)} would have more than {limits.DEVICES} live devices"))
    return faults


def make_plan(ledger: Ledger, draft: Draft, names: NameList, directory: Path, folder: Folder, choices: Choices) -> Plan:
    plan, faults = Plan(choices), []
    first_rows: dict[str, int] = {}
    rows = _with_default_devices(names.rows)
    for row, holder in zip(rows, ledger.named([row.id for row in rows]), strict=True):
        if first_rows.setdefault(row.id, row.number) != row.number:
            faults.append((row.number, f"{quoted(row.title)} is also in row {first_rows[row.id]}"))
            continue
        path = directory / key_file_name(row.id)
        item = Item(row, holder, standing(draft, row, holder, path, folder, choices))
        chosen = action(item.standing, choices)
        plan.items[chosen].append(item)
        if fault := _fault(item, chosen, path, choices):
            faults.append((row.number, fault))
    faults += _beyond_the_devices_limit(draft, plan.items[Action.ISSUE])
    if faults:
        replaced = plan.summary(0).revoked
        names.refuse(faults, f"--reissue would revoke {counted(replaced, 'live key')}" if replaced else None)
    needed, free = len(plan.items[Action.ISSUE]), draft.free_leaves(draft.open_generations()[-1])
    if needed > free:
        raise RefusedError(f"{names.source} needs {needed:,} leaves, and the tree has {free:,} left")
    return plan
