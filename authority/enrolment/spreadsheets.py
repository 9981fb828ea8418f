"""Reads .xlsx and .ods files as rows of text. A number is what was typed: `007` keeps its zeros."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO
from typing import Any
from xml.etree.ElementTree import Element, iterparse

from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits

_EXACT_DIGITS = 15
_COLUMNS = 1024
_AS_TEXT = "format the column as text, and type it again"
_MERGED = "merged with the rows below; give each row a cell of its own"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"

Rows = Iterator[tuple[int, list[str]]]
"""The rows that are not blank, numbered as the spreadsheet shows them."""


class Doubtful(str):
    """A cell whose text cannot be told for certain. That matters only in a column that is used."""

    reason: str

    def __new__(cls, shown: object, reason: str) -> "Doubtful":
        cell = super().__new__(cls, shown)
        cell.reason = reason
        return cell


@frozen
class Sheet:
    name: str
    rows: Callable[[], Rows]


def _whole_number(value: float) -> str:
    if abs(value) >= 10**_EXACT_DIGITS:
        return Doubtful(value, f"a number of over {_EXACT_DIGITS} digits, which a spreadsheet rounds; {_AS_TEXT}")
    return str(int(value))


def _xlsx_number(value: float, number_format: str) -> str:
    is_whole = float(value).is_integer()
    if number_format in ("General", "@", "#", "#,##0", "0.00E+00"):
        return _whole_number(value) if is_whole else repr(value)
    if zeros := re.fullmatch(r"(0+)(?:\.(0+))?", number_format):
        shown = f"{value:0{len(number_format)}.{len(zeros[2] or '')}f}"
        if abs(value) >= 10**_EXACT_DIGITS:
            return _whole_number(value)
        if float(shown) == value:
            return shown
    return Doubtful(value, f"a number that is shown as something else; {_AS_TEXT}")


def _xlsx_cell(cell: Any, formula: Any) -> str:
    value = cell.value
    if value is None:
        is_unknown = formula.data_type == "f" and cell.data_type != "str"
        return Doubtful("=", "a formula with no stored result; open the file and save it") if is_unknown else ""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return _xlsx_number(value, cell.number_format)
    return Doubtful(value, f"a date, a time or a truth value; {_AS_TEXT}")


def _merged_downwards(sheet: Any) -> set[tuple[int, int]]:
    """Row and column of each cell that stands for the rows below it too. openpyxl's streaming reader omits that."""
    from openpyxl.utils import column_index_from_string

    found, tail = set(), b""
    with sheet._get_source() as source:
        while block := source.read(limits.MIB):
            for column, top, bottom in re.findall(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"', tail + block):
                if top != bottom:
                    found.add((int(top), column_index_from_string(column.decode())))
            tail = block[-64:]
    return found


def _xlsx_rows(values: Any, formulas: Any) -> Rows:
    merged = _merged_downwards(values)
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state too small a size, and the rest would be left out.
    for number, (cells, sources) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        texts = [_xlsx_cell(cell, source) for cell, source in zip(cells[:_COLUMNS], sources, strict=False)]
        yield number, [Doubtful(text, _MERGED) if (number, i) in merged else text for i, text in enumerate(texts, 1)]


def _xlsx_sheets(data: bytes) -> list[Sheet]:
    from openpyxl import load_workbook

    with warnings.catch_warnings(action="ignore"):  # On styles and extensions, which play no part.
        values, formulas = (load_workbook(BytesIO(data), read_only=True, data_only=only) for only in (True, False))
    shown = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return [Sheet(sheet.title, partial(_xlsx_rows, sheet, formulas[sheet.title])) for sheet in shown]


def _ods_text(element: Element) -> str:
    inner = "".join(_ods_text(child) + (child.tail or "") for child in element)
    spacing = {f"{_TEXT}s": " ", f"{_TEXT}tab": " ", f"{_TEXT}line-break": "\n"}
    return spacing.get(element.tag, (element.text or "") + inner)


def _ods_cell(cell: Element) -> str:
    shown = "\n".join(map(_ods_text, cell.findall(f"{_TEXT}p"))).strip()
    kind = cell.get(f"{_OFFICE}value-type", "string")
    if cell.get(f"{_TABLE}number-rows-spanned", "1") != "1":
        return Doubtful(shown, _MERGED)
    if kind == "string":
        return shown or cell.get(f"{_OFFICE}string-value", "")
    if kind != "float":
        return Doubtful(shown or kind, f"a date, a time, an amount or a truth value; {_AS_TEXT}")
    value = float(cell.get(f"{_OFFICE}value", ""))
    if re.fullmatch(r"-?\d+([.,]\d+)?", shown) and float(shown.replace(",", ".")) == value:
        return shown if abs(value) < 10**_EXACT_DIGITS else _whole_number(value)
    if value.is_integer() and re.fullmatch(r"[\d.,E+\s]*", shown):
        return _whole_number(value)
    return Doubtful(shown or value, f"a number that is shown as something else; {_AS_TEXT}")


def _ods_elements(data: bytes) -> Iterator[tuple[str, Element | None]]:
    """Each sheet's name with None as it begins, and then with each of its rows."""
    name, open_elements = "", []
    with zipfile.ZipFile(BytesIO(data)) as archive, archive.open("content.xml") as content:
        for event, element in iterparse(content, ("start", "end")):
            if event == "start":
                open_elements.append(element)
                if element.tag == f"{_TABLE}table":
                    name = element.get(f"{_TABLE}name", "")
                    yield name, None
                continue
            open_elements.pop()
            if element.tag == f"{_TABLE}table-row":
                yield name, element
                open_elements[-1].remove(element)


def _ods_rows(data: bytes, sheet: str) -> Rows:
    number = 0
    for name, row in _ods_elements(data):
        if name != sheet or row is None:
            continue
        cells: list[str] = []
        for cell in row:
            times = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            cells += [_ods_cell(cell)] * min(times, _COLUMNS - len(cells))
        times = int(row.get(f"{_TABLE}number-rows-repeated", 1))
        if any(cells):
            yield from ((number + i, cells) for i in range(1, times + 1))
        number += times


def _checked(rows: Callable[[], Rows]) -> Rows:
    try:
        for number, cells in rows():
            if number > limits.NAME_LIST_ROWS:
                raise InputError(f"it is over the limit of {limits.NAME_LIST_ROWS:,} rows")
            if sum(map(len, cells)) >= limits.NAME_LIST_LINE:
                raise InputError(f"row {number} is over the limit of {limits.NAME_LIST_LINE:,} characters")
            if any(cells):
                last = max(i for i, cell in enumerate(cells) if cell)
                yield number, cells[: last + 1]
    except InputError:
        raise
    except Exception:  # The readers raise errors of many kinds on a damaged file.
        raise InputError("the spreadsheet is damaged; save it again, or as CSV") from None


def is_spreadsheet(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheets(data: bytes) -> list[Sheet]:
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            unpacked, members = sum(member.file_size for member in archive.infolist()), archive.namelist()
        if unpacked > limits.NAME_LIST_SIZE:
            raise InputError(f"unpacked, it is over the limit of {limits.NAME_LIST_SIZE:,} bytes")
        if "content.xml" in members:
            names = [name for name, row in _ods_elements(data) if row is None]
            sheets = [Sheet(name, partial(_ods_rows, data, name)) for name in names]
        else:
            sheets = _xlsx_sheets(data)
    except InputError:
        raise
    except Exception:
        raise InputError(
            "it is not an .xlsx or .ods file that can be read: it is damaged, of an older kind, or under a password; "
            "save it as CSV"
        ) from None
    return [Sheet(sheet.name, partial(_checked, sheet.rows)) for sheet in sheets]
