"""Reads a list of devices: one name a line, or a table with a header, as spreadsheets and shells save them.

Where a file can be read in two ways, it is refused with the option that settles it. A device that
is enrolled or revoked by mistake costs more than a second try.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import NoReturn

from keytide.authority.code_pages import decode_list
from keytide.authority.master import check_recipient
from keytide.schemas import limits
from keytide.schemas.errors import InputError, about
from keytide.schemas.files import read_limited
from keytide.schemas.names import canonical, canonical_groups
from keytide.schemas.streams import StrPath
from keytide.schemas.text import counted, quoted

FORMULA_STARTS = ("=", "+", "-", "@", "'")
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 20
_SHOWN_FAULTS = 20
_LIKE_A_HEADER = re.compile(
    r"((device|host|asset|computer|machine|user|full|display)s? ?)?(names?|ids?)?"
    r"|serial( ?(number|no))?|e ?mail|groups?"
)
_LIKE_A_TOTAL = re.compile(r"(grand )?totals?:?( [\d,.]+)?|\(?\d+ rows?( affected)?\)?")


@dataclass(frozen=True, slots=True)
class Row:
    number: int
    name: str
    groups: tuple[str, ...] = ()
    wrap_to: str | None = None


@dataclass(frozen=True)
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


def _heading(cell: str) -> str:
    return " ".join(re.split(r"[\s_-]+", cell.strip().strip('\ufeff"').casefold())).strip()


def _table(text: str, delimiter: str | None) -> Iterator[tuple[int, list[str]]]:
    """Rows that are not blank, numbered as a spreadsheet would. Without a delimiter, a line is one cell."""
    lines = StringIO(text)
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if delimiter else ([line] for line in lines)
    number = 0
    try:
        for number, cells in enumerate(rows, 1):
            if any(stripped := [cell.strip().strip("\ufeff\u200b") for cell in cells]):
                yield number, stripped
    except csv.Error:
        raise InputError(f"row {number + 1} opens a quotation mark that is never closed") from None


def _find_header(text: str, column: str) -> tuple[str, int, list[str]] | None:
    """The delimiter, the header's row and its headings."""
    head, found = text[: _HEADER_WITHIN * limits.KIB * 4], []
    declared = re.match(r'"?sep=(.)', head, re.IGNORECASE)
    for delimiter in declared[1] if declared else _DELIMITERS:
        for number, cells in islice(_table(head, delimiter), _HEADER_WITHIN):
            if column in (headings := [_heading(cell) for cell in cells]):
                found.append((delimiter, number, headings))
                break
    return max(found, key=lambda header: (-header[1], len(header[2])), default=None)


def _name(cell: str) -> str:
    if re.fullmatch(r"\d([.,]\d+)?E\+\d\d+", cell):
        raise InputError(f"{quoted(cell)} is a long number that a spreadsheet has rounded; format the column as text")
    if cell.startswith("```"):
        raise InputError(f"{quoted(cell)} is a Markdown fence, not a device; delete the row")
    if kept := re.fullmatch(r'="(.*)"', cell):  # How spreadsheets are made to keep 007 as text.
        cell = kept[1]
    elif cell.startswith("'") and (cell[1:].startswith(FORMULA_STARTS) or cell[1:].isdigit()):
        cell = cell[1:]
    return canonical(cell)


def _row(number: int, cells: list[str], headings: list[str], column: str) -> Row:
    if any(cells[len(headings) :]):
        raise InputError(
            "it has more cells than the header; put quotation marks around a cell that holds the separator"
        )
    named = dict(zip(headings, cells, strict=False))
    if not named.get(column):
        raise InputError(f"its {quoted(column)} cell is empty")
    group_cell = named.get("groups") or named.get("group", "")
    groups = canonical_groups(group for group in re.split(r"[,;|\n]", group_cell) if group.strip())
    if wrap_to := named.get("wrap to") or named.get("wrapto"):
        with about("wrap_to"):
            wrap_to = check_recipient(wrap_to)
    return Row(number, _name(named[column]), groups, wrap_to or None)


def _check_plain(text: str, suffix: str, column: str) -> None:
    """No header was found. That is right only for what looks like a plain list."""
    cure = "name the column with --column, or pass --no-header if every line is one name"
    first = next((cells[0] for _, cells in _table(text, None)), "")
    if column != "name" or (first and suffix in (".csv", ".tsv")):
        raise InputError(f"it has no {quoted(column)} column (it begins with {quoted(first)}); {cure}")
    for position, (number, (line,)) in enumerate(_table(text, None)):
        if position < 3 and _LIKE_A_HEADER.fullmatch(_heading(line)):
            raise InputError(f"row {number}, {quoted(line)}, looks like a header; {cure}")
        if line.startswith(("#", '"')) or any(delimiter in line for delimiter in _DELIMITERS):
            raise InputError(
                f'row {number}, {quoted(line)}, looks like a comment, or a table with no "name" column; {cure}'
            )


def read_name_list(
    path: StrPath, *, column: str | None = None, header: bool = True, encoding: str | None = None
) -> NameList:
    """Checks the whole file. Its error lists the rows at fault."""
    names, faults, wanted = NameList(str(path), [], []), [], _heading(column or "name")
    suffix = Path(path).suffix.lower()
    with about(path):
        text = decode_list(read_limited(path, limits.NAME_LIST_SIZE), encoding, names.notes)
        if text.count("\n") > limits.NAME_LIST_ROWS:
            raise InputError(f"it is over the limit of {limits.NAME_LIST_ROWS:,} rows")
        if re.search(f"^.{{{limits.NAME_LIST_LINE}}}", text, re.MULTILINE):
            raise InputError(f"it has a line over the limit of {limits.NAME_LIST_LINE:,} characters")
        found = _find_header(text, wanted) if header else None
        if header and not found:
            _check_plain(text, suffix, wanted)
        delimiter, header_row, headings = found or ("," if suffix == ".csv" else None, 0, [wanted])
        if repeated := [name for name in (wanted, "groups", "wrap to") if headings.count(name) > 1]:
            raise InputError(f"row {header_row}: two columns are called {quoted(repeated[0])}")
        above, last = [], header_row
        for number, cells in _table(text, delimiter):
            if number < header_row:
                above.append(number)
            elif not found or not (
                list(map(_heading, cells[:1])) == headings[:1] and list(map(_heading, cells)) == headings
            ):
                if found and number == header_row + 1 and not "".join(cells).strip("-"):
                    continue  # The rule that PowerShell and SQL shells draw under a header.
                try:
                    names.rows.append(_row(number, cells, headings, wanted))
                    last = number
                except InputError as error:
                    faults.append((number, str(error)))
                    if len(faults) >= 1000:
                        break
        if (
            above
            and len(headings) == 1
            and suffix not in (".csv", ".tsv")
            and not column
            and above[-1] == header_row - 1
        ):
            raise InputError(
                f'row {header_row}, "name", could be a header under a title, or a device; '
                "pass --column name or --no-header"
            )
    if header and names.rows and _LIKE_A_TOTAL.fullmatch(names.rows[-1].name):
        faults.append((last, f"{quoted(names.rows[-1].name)} looks like a total, not a device; delete the row"))
    if faults:
        names.refuse(faults)
    if not names.rows:
        raise InputError(f"{path}: it lists no names")
    if above:
        names.notes.append(f"passed over {counted(len(above), 'row')} above the header in row {header_row}")
    return names
