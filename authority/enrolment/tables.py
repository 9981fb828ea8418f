"""Finds the table in a list of devices: which sheet or delimiter, and which row is its header."""

import csv
import re
from collections.abc import Callable
from functools import partial
from io import StringIO
from itertools import islice

from keytide.authority.enrolment.list_checks import DELIMITERS, check_is_no_other_format, check_plain_list, heading
from keytide.authority.enrolment.spreadsheets import Rows, Sheet
from keytide.reporting.errors import InputError
from keytide.reporting.text import quoted, some_of
from keytide.runtime.frozen import frozen
from keytide.schemas import limits

_HEADER_WITHIN = 20
_CURE = "name the column with --column, or pass --no-header if every line is one name"


@frozen
class Header:
    row: int
    headings: list[str]


@frozen
class Table:
    rows: Callable[[], Rows]
    header: Header | None
    is_loose_text: bool = False
    """Nothing says that it is a table, so a line that reads `name` may be a device."""


def _text_rows(text: str, delimiter: str | None) -> Rows:
    """Without a delimiter, a line is one cell."""
    lines = StringIO(text)
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if delimiter else ([line] for line in lines)
    number = 0
    try:
        for number, cells in enumerate(rows, 1):
            if any(stripped := [cell.strip().strip("\ufeff\u200b") for cell in cells]):
                yield number, stripped
    except csv.Error:
        raise InputError(f"row {number + 1} opens a quotation mark that is never closed") from None


def _find_header(rows: Rows, column: str) -> Header | None:
    for number, cells in islice(rows, _HEADER_WITHIN):
        if column in (headings := [heading(cell) for cell in cells]):
            return Header(number, headings)
    return None


def _no_column(rows: Rows, column: str) -> InputError:
    first = next((", ".join(cells) for _, cells in rows), "")
    return InputError(f"it has no {quoted(column)} column (it begins with {quoted(first)}); {_CURE}")


def _check_size(text: str) -> None:
    if text.count("\n") > limits.NAME_LIST_ROWS:
        raise InputError(f"it is over the limit of {limits.NAME_LIST_ROWS:,} rows")
    if re.search(f"^.{{{limits.NAME_LIST_LINE}}}", text, re.MULTILINE):
        raise InputError(f"it has a line over the limit of {limits.NAME_LIST_LINE:,} characters")


def text_table(text: str, suffix: str, column: str | None) -> Table:
    """`column` is None for a list that the user says has no header."""
    _check_size(text)
    if column is None:
        return Table(partial(_text_rows, text, "," if suffix == ".csv" else None), None)
    head, is_declared = text[: _HEADER_WITHIN * limits.KIB * 4], suffix in (".csv", ".tsv")
    declared = re.match(r'"?sep=(.)', head, re.IGNORECASE)
    headers = {each: _find_header(_text_rows(head, each), column) for each in (declared[1] if declared else DELIMITERS)}
    if found := {delimiter: header for delimiter, header in headers.items() if header}:
        # The earliest header wins, and of those the one with the most columns.
        delimiter = max(found, key=lambda each: (-found[each].row, len(found[each].headings)))
        return Table(partial(_text_rows, text, delimiter), found[delimiter], is_loose_text=not is_declared)
    lines = [(number, line) for number, (line,) in _text_rows(text, None)]
    check_is_no_other_format([line for _, line in lines[:_HEADER_WITHIN]])
    if column != "name" or (lines and is_declared):
        raise _no_column(_text_rows(text, None), column)
    check_plain_list(lines, _CURE)
    return Table(partial(_text_rows, text, None), None)


def _choose_sheet(sheets: list[Sheet], wanted: str | None, column: str | None) -> Sheet:
    names = some_of([sheet.name for sheet in sheets], 20)
    if wanted is not None:
        for sheet in sheets:
            if sheet.name.casefold() == wanted.casefold():
                return sheet
        raise InputError(f"it has no sheet {quoted(wanted)}, only {names}")
    used = [sheet for sheet in sheets if next(sheet.rows(), None)]
    if not used:
        raise InputError("it lists no names")
    if len(used) > 1:
        used = [sheet for sheet in used if column and _find_header(sheet.rows(), column)]
    if len(used) != 1:
        raise InputError(f"it has several sheets ({names}); name one with --sheet")
    return used[0]


def sheet_table(sheets: list[Sheet], wanted: str | None, column: str | None, notes: list[str]) -> Table:
    sheet = _choose_sheet(sheets, wanted, column)
    if len(sheets) > 1 and wanted is None:
        notes.append(f"read only the sheet {quoted(sheet.name)}")
    if column is None:
        return Table(sheet.rows, None)
    if header := _find_header(sheet.rows(), column):
        return Table(sheet.rows, header)
    raise _no_column(sheet.rows(), column)
