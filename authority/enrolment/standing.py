"""What a bulk enrolment does with each row. It changes nothing.

1. A live key is revoked only with `reissue`, and a revoked name comes back only when that is asked for.
2. A key is derived again only if an interrupted run issued it. For a reissue, only if its file never appeared.
3. A hint names the narrowest option that settles its row.
"""

import os
from collections.abc import Collection, Mapping
from enum import Enum, auto
from pathlib import Path

from keytide.authority.enrolment.name_list import Row
from keytide.authority.enrolment.single import holds_key
from keytide.authority.enrolment.unfinished import PREFIX, Marker
from keytide.authority.registry.contract import Holder
from keytide.authority.rules import Draft
from keytide.reporting.text import quoted
from keytide.runtime.frozen import frozen

_SAME_RUN_WITHIN_MS = 86_400_000
"""Later than this, the same command is a new request: its keys may have been copied out and stolen."""


@frozen
class Choices:
    reissue: bool = False
    reissue_revoked: bool = False
    skip_revoked: bool = False
    skip_enrolled: bool = False
    keep_groups: bool = False
    force: bool = False
    dry_run: bool = False
    planned: bool = False

    @property
    def replaces_keys(self) -> bool:
        return self.reissue or self.reissue_revoked


class Standing(Enum):
    NEW = auto()
    REVOKED = auto()
    STRANDED = auto()
    """A rotation gave it no handover."""
    REVOKED_MEANWHILE = auto()
    """This run issued its key before it was interrupted, and someone has revoked that since."""
    FILE_OWED = auto()
    """An interrupted run issued its key, and did not get to write the file."""
    DONE_BY_THIS_RUN = auto()
    LEFT_BY_A_REISSUE = auto()
    """An interrupted reissue has revoked the key in its file, and only that command can finish it."""
    HAS_ITS_FILE = auto()
    FILE_NOT_WRAPPED = auto()
    FILE_MOVED = auto()
    """It is in the index, and its file has been taken away, as to the device."""
    LIVE_WITH_OTHER_GROUPS = auto()
    LIVE_WITH_ITS_KEY_ELSEWHERE = auto()
    LIVE_ON_OTHER_DEVICES = auto()
    """The row names no device, and all of the name's live ones have labels."""


class Action(Enum):
    ISSUE = auto()
    WRITE_FILE = auto()
    KEEP = auto()
    SKIP = auto()
    REFUSE = auto()


@frozen
class Folder:
    """What the output directory shows of earlier runs."""

    own: Marker
    markers: Mapping[bytes, Marker]
    """Of all the interrupted runs, by id."""
    indexed: Collection[str]


def lists_its_files(marker: Marker) -> bool:
    return marker.path is not None and marker.path.name != PREFIX


def _has_its_groups(row: Row, holder: Holder, choices: Choices) -> bool:
    return set(row.groups) <= set(holder.groups) if choices.keep_groups else row.groups == holder.groups


def _in_an_interrupted_reissue(
    draft: Draft, holder: Holder, path: Path, marker: Marker, folder: Folder
) -> Standing | None:
    """None if that run is over, as far as this key goes."""
    if not marker.wrote(holder.slots[0]):
        return Standing.FILE_OWED
    if not marker.is_in_place(holder.slots[0], path):
        return Standing.LEFT_BY_A_REISSUE if os.path.lexists(path) else None
    is_this_run = marker is folder.own and draft.now_ms - holder.enrolled_ms < _SAME_RUN_WITHIN_MS
    return Standing.DONE_BY_THIS_RUN if is_this_run else None


def _by_its_file(draft: Draft, row: Row, holder: Holder, path: Path, folder: Folder, choices: Choices) -> Standing:
    marker = folder.markers.get(holder.run_id)
    # Such a marker does not say whether the file has been out, so it counts only where nothing is being replaced.
    was_interrupted = marker is not None and not lists_its_files(marker) and not choices.reissue
    if holds_key(path, holder, draft.parameters, trust_wrapped=not (was_interrupted and choices.force)):
        is_plain = bool(row.wrap_to) and holds_key(path, holder, draft.parameters, trust_wrapped=False)
        return Standing.FILE_NOT_WRAPPED if is_plain else Standing.HAS_ITS_FILE
    if was_interrupted:
        return Standing.FILE_OWED
    if row.id in folder.indexed and not os.path.lexists(path):
        return Standing.FILE_MOVED
    return Standing.LIVE_WITH_ITS_KEY_ELSEWHERE


def standing(draft: Draft, row: Row, holder: Holder | None, path: Path, folder: Folder, choices: Choices) -> Standing:
    """By the registry first, then by what an interrupted reissue has left, and last by the row's file."""
    others = [each for each in draft.devices(row.name) if each != holder] if draft.head.features or row.device else []
    if row.device is None and not (holder and draft.is_live(holder)) and any(map(draft.is_live, others)):
        return Standing.LIVE_ON_OTHER_DEVICES
    if holder is None:
        return Standing.REVOKED if others and not any(map(draft.is_live, others)) else Standing.NEW
    marker = folder.markers.get(holder.run_id)
    if not draft.is_live(holder):
        return Standing.REVOKED_MEANWHILE if marker is folder.own else Standing.REVOKED
    if draft.is_stranded(holder):
        return Standing.STRANDED
    if not _has_its_groups(row, holder, choices):
        return Standing.LIVE_WITH_OTHER_GROUPS
    if (
        marker
        and lists_its_files(marker)
        and (found := _in_an_interrupted_reissue(draft, holder, path, marker, folder))
    ):
        return found
    return _by_its_file(draft, row, holder, path, folder, choices)


def action(found: Standing, choices: Choices) -> Action:  # noqa: C901 (a table of cases)
    match found:
        case Standing.NEW | Standing.STRANDED:
            return Action.ISSUE
        case Standing.REVOKED if choices.skip_revoked:
            return Action.SKIP
        case Standing.REVOKED:
            # An old spreadsheet that is run again must not bring a stolen device's name back unasked.
            return Action.ISSUE if choices.replaces_keys else Action.REFUSE
        case Standing.REVOKED_MEANWHILE:
            return Action.SKIP
        case Standing.FILE_OWED:
            return Action.WRITE_FILE
        case Standing.DONE_BY_THIS_RUN:
            return Action.KEEP
        case Standing.LEFT_BY_A_REISSUE:
            return Action.ISSUE if choices.replaces_keys else Action.REFUSE
        case Standing.FILE_NOT_WRAPPED:
            return Action.ISSUE if choices.reissue else Action.WRITE_FILE
        case Standing.HAS_ITS_FILE | Standing.FILE_MOVED:
            return Action.ISSUE if choices.reissue else Action.KEEP
        case Standing.LIVE_WITH_OTHER_GROUPS | Standing.LIVE_WITH_ITS_KEY_ELSEWHERE:
            if choices.reissue:
                return Action.ISSUE
            return Action.SKIP if choices.skip_enrolled else Action.REFUSE
        case Standing.LIVE_ON_OTHER_DEVICES:
            return Action.SKIP if choices.skip_enrolled else Action.REFUSE


def refusal(found: Standing, name: str) -> str:
    if found is Standing.REVOKED:
        return (
            f"{quoted(name)} was revoked; pass --skip-revoked to leave such rows out, "
            "or --reissue-revoked to give just those a new key"
        )
    if found is Standing.LEFT_BY_A_REISSUE:
        return f"an interrupted reissue has revoked the key in the file of {quoted(name)}; run that command again"
    if found is Standing.LIVE_ON_OTHER_DEVICES:
        return f'{quoted(name)} has only devices with labels; name one under "device label", or pass --skip-enrolled'
    how = "in other groups" if found is Standing.LIVE_WITH_OTHER_GROUPS else "and its key is not in this directory"
    return (
        f"{quoted(name)} is already enrolled, {how}; pass --skip-enrolled to leave such rows as they are, "
        "or enrol that one name by itself to replace its key"
    )
