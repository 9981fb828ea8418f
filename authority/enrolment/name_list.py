"""Reads a list of devices: one name a line, or a table with a header, as spreadsheets and shells save them.

Where a file can be read in two ways, it is refused with the option that settles it. A device that
is enrolled or revoked by mistake costs more than a second try.
"""

import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import NoReturn

from keytide.authority.enrolment.code_pages import decode_list
from keytide.authority.enrolment.list_checks import check_cell, heading, is_rule, is_total
from keytide.authority.enrolment.spreadsheets import Doubtful, is_spreadsheet, read_sheets
from keytide.authority.enrolment.tables import Header, Table, sheet_table, text_table
from keytide.authority.keys.master_key import check_recipient
from keytide.reporting.errors import InputError, about
from keytide.reporting.text import counted, name_of, quoted
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.names import canonical, canonical_groups, canonical_label, holder_id, holder_title
from keytide.storage.files import read_limited
from keytide.storage.streams import StrPath

FORMULA_STARTS = ("=", "+", "-", "@", "'")
UNREAD_DEVICES = 'the column "device" is not read; if it has the labels of devices, pass --device-column device'
_DEVICE_COLUMN = "device label"
"""Not "device", under which inventories keep a model or the name itself."""
_SHOWN_FAULTS = 20
_MOST_FAULTS = 1000


@dataclass(frozen=True, slots=True)
class Row:
    number: int
    name: str
    groups: tuple[str, ...] = ()
    wrap_to: str | None = None
    device: str | None = None
    """Its label. None is the default device in an enrolment, and every device in a revocation."""

    @property
    def id(self) -> str:
        return holder_id(self.name, self.device or "")

    @property
    def title(self) -> str:
        return holder_title(self.id)


@frozen
class _Columns:
    name: str
    device: str


@frozen
class NameList:
    source: str
    rows: list[Row]
    notes: list[str]
    """What was assumed or passed over, for the user to see."""

    def refuse(self, faults: list[tuple[int, str]], warning: str | None = None) -> NoReturn:
        lines = [f"{self.source}, row {number}: {fault}" for number, fault in faults[:_SHOWN_FAULTS]]
        if len(faults) > _SHOWN_FAULTS:
            lines.append(f"and {len(faults) - _SHOWN_FAULTS:,} more")
        raise InputError("\n".join([*lines, *filter(None, [warning]), "nothing was changed"]))


def _text(cell: str, *, strict: bool) -> str:
    check_cell(cell, strict=strict)
    if kept := re.fullmatch(r'="(.*)"', cell):  # How spreadsheets are made to keep 007 as text.
        cell = kept[1]
    elif cell.startswith("'") and (cell[1:].startswith(FORMULA_STARTS) or cell[1:].isdigit()):
        cell = cell[1:]
    return cell


def _groups(cell: str) -> tuple[str, ...]:
    groups = [group.strip() for group in re.split(r"[,;|\n]", cell) if group.strip()]
    for group in groups:
        check_cell(group, strict=True)
    if re.fullmatch(r"\[.*\]|\{.*\}|System\.\w+\[\]", cell):
        raise InputError(f"{quoted(cell)} is how a program writes a list; write the groups as a;b")
    return canonical_groups(groups)


def _row(number: int, cells: list[str], headings: list[str], columns: _Columns, *, strict: bool) -> Row:
    if any(cells[len(headings) :]):
        raise InputError(
            "it has more cells than the header; put quotation marks around a cell that holds the separator"
        )
    named = dict(zip(headings, cells, strict=False))
    name, device = named.get(columns.name, ""), named.get(columns.device)
    groups = named.get("groups") or named.get("group", "")
    wrap_to = named.get("wrap to") or named.get("wrapto")
    if not name:
        raise InputError(f"its {quoted(columns.name)} cell is empty")
    for cell in (name, groups, wrap_to, device):
        if isinstance(cell, Doubtful):
            raise InputError(f"{quoted(cell)} is {cell.reason}")
    with about("wrap_to"):
        recipient = check_recipient(wrap_to) if wrap_to else None
    label = canonical_label(_text(device, strict=strict)) if device else None
    return Row(number, canonical(_text(name, strict=strict)), _groups(groups), recipient, label)


def _is_header_again(cells: list[str], header: Header) -> bool:
    """As where two exports have been joined. The first cell is tried alone, for speed."""
    return heading(cells[0]) == header.headings[0] and list(map(heading, cells)) == header.headings


def _check_header(table: Table, header: Header, columns: _Columns, *, was_named: bool) -> None:
    if repeated := [
        name for name in (columns.name, columns.device, "groups", "wrap to") if header.headings.count(name) > 1
    ]:
        raise InputError(f"row {header.row}: two columns are called {quoted(repeated[0])}")
    above = (number for number, _ in takewhile(lambda row: row[0] < header.row, table.rows()))
    if table.is_loose_text and len(header.headings) == 1 and not was_named and header.row - 1 in above:
        raise InputError(
            f'row {header.row}, "name", could be a header under a title, or a device; pass --column name or --no-header'
        )


def _unread_columns(header: Header, columns: _Columns) -> list[str]:
    """Notes on those that look as if they were meant for us."""
    used = (columns.name, columns.device, "groups", "group", "wrap to", "wrapto")
    unread = [name for name in header.headings if name not in used]
    near = [name for name in unread if re.search("gr[ou]+p|wrap|key|recipient", name)]
    notes = [f'the column {quoted(name)} is not read; only "groups" and "wrap_to" are' for name in near]
    if "device" in unread and columns.device not in header.headings:
        notes.append(UNREAD_DEVICES)
    return notes


def _read_rows(table: Table, columns: _Columns, names: NameList, *, strict: bool) -> list[tuple[int, str]]:
    """Adds the good rows to `names`, and returns the faults."""
    header, faults, above = table.header, [], 0
    for number, cells in table.rows():
        if header and (is_rule(cells) or _is_header_again(cells, header)):
            continue
        if header and number < header.row:
            above += 1
            continue
        if header and number == header.row + 1 and not "".join(cells).strip("-"):
            continue  # A short rule.
        try:
            names.rows.append(
                _row(number, cells, header.headings if header else [columns.name], columns, strict=strict)
            )
        except InputError as error:
            faults.append((number, str(error)))
        if len(faults) >= _MOST_FAULTS:
            break
    if header and above:
        names.notes.append(f"passed over {counted(above, 'row')} above the header in row {header.row}")
    if strict and names.rows and is_total((last := names.rows[-1]).name):
        faults.append((last.number, f"{quoted(last.name)} looks like a total, not a device; delete the row"))
    return faults


def read_name_list(
    path: StrPath,
    *,
    column: str | None = None,
    header: bool = True,
    encoding: str | None = None,
    sheet: str | None = None,
    device_column: str | None = None,
) -> NameList:
    """Checks the whole file. Its error lists the rows at fault."""
    names, wanted = NameList(name_of(path), [], []), heading(column or "name")
    columns = _Columns(wanted, heading(device_column or _DEVICE_COLUMN))
    with about(path):
        data = read_limited(path, limits.NAME_LIST_SIZE)
        if is_spreadsheet(data):
            table = sheet_table(read_sheets(data), sheet, wanted if header else None, names.notes)
        elif sheet is not None:
            raise InputError("it is not a spreadsheet, so it has no --sheet")
        else:
            text = decode_list(data, encoding, names.notes)
            table = text_table(text, Path(path).suffix.lower(), wanted if header else None)
        if device_column and columns.device not in (table.header.headings if table.header else ()):
            raise InputError(f"it has no column {quoted(device_column)}")
        if table.header:
            _check_header(table, table.header, columns, was_named=bool(column))
            names.notes.extend(_unread_columns(table.header, columns))
        faults = _read_rows(table, columns, names, strict=header)
    if faults:
        names.refuse(faults)
    if not names.rows:
        raise InputError(f"{names.source}: it lists no names")
    return names
