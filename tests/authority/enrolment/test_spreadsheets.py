import datetime
import zipfile

import pytest
from openpyxl import Workbook

from keytide.authority.enrolment.name_list import read_name_list
from keytide.schemas import limits
from keytide.schemas.errors import InputError

SPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
)


def xlsx(path, **sheets):
    """A cell is a value, or a value and its number format."""
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for number, row in enumerate(rows, 1):
            for column, cell in enumerate(row, 1):
                value, number_format = cell if isinstance(cell, tuple) else (cell, "General")
                sheet.cell(number, column, value)
                if number_format != "General":
                    sheet.cell(number, column).number_format = number_format
    book.save(path / "fleet.xlsx")
    return path / "fleet.xlsx"


def ods(path, *cells, repeated=1):
    """One column. A cell is its text, or its type, value and text."""

    def row(cell):
        kind, value, text = cell if isinstance(cell, tuple) else ("string", "", cell)
        return (
            f'<table:table-row table:number-rows-repeated="{repeated if cell == cells[-1] else 1}">'
            f'<table:table-cell office:value-type="{kind}" office:value="{value}"><text:p>{text}</text:p>'
            '</table:table-cell><table:table-cell table:number-columns-repeated="16000"/></table:table-row>'
        )

    filler = '<table:table-row table:number-rows-repeated="1048000"><table:table-cell/></table:table-row>'
    table = f'<table:table table:name="Fleet">{"".join(map(row, cells))}{filler}</table:table>'
    with zipfile.ZipFile(path / "fleet.ods", "w") as archive:
        archive.writestr("content.xml", f"<office:document-content {SPACES}>{table}</office:document-content>")
    return path / "fleet.ods"


def names(path, **options):
    return [row.name for row in read_name_list(path, **options).rows]


def test_numbers_are_kept_as_typed(tmp_path):
    expected = ["007", "008", "42", "359881234567890", "1.10", "pump 7"]
    cells = ["007", (8, "000"), 42.0, 359881234567890, (1.1, "0.00"), "Pump 7"]
    assert (
        names(xlsx(tmp_path, Fleet=[["Title"], [], ["Name", "Bought"], *([cell, True] for cell in cells)])) == expected
    )
    numbers = [("float", 8, "008"), ("float", 42, "42"), ("float", 359881234567890, "3.60E+14"), ("float", 1.1, "1.10")]
    assert names(ods(tmp_path, "name", "007", *numbers, "Pump<text:s/><text:span>7</text:span>")) == expected


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (89014103211118510720, "over 15 digits"),
        (datetime.date(2027, 3, 1), "a date"),
        ("#N/A", "error value"),
        ("=A1", "no stored result"),
        ((7, '"CAM-"000'), "shown as something else"),
    ],
)
def test_a_cell_that_may_not_be_what_was_typed_is_refused(tmp_path, cell, cause):
    with pytest.raises(InputError, match=f"row 3: .*{cause}"):
        names(xlsx(tmp_path, Fleet=[["name"], ["a"], [cell]]))


def test_the_sheet_is_chosen_or_asked_for(tmp_path):
    path = xlsx(tmp_path, Notes=[["read me"]], Fleet=[["name", "groups"], ["a", "x;y"]])
    found = read_name_list(path)
    assert found.rows[0].groups == ("x", "y") and found.notes == ['read only the sheet "Fleet"']
    path = xlsx(tmp_path, North=[["name"], ["a"]], South=[["name"], ["b"]])
    with pytest.raises(InputError, match="--sheet"):
        names(path)
    assert names(path, sheet="south") == ["b"]


def test_the_limits_hold_and_damage_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "NAME_LIST_ROWS", 100)
    with pytest.raises(InputError, match="limit of 100 rows"):
        names(ods(tmp_path, "name", "a", repeated=10**9))
    path = xlsx(tmp_path, Fleet=[["name"], ["a"]])
    monkeypatch.setattr(limits, "NAME_LIST_SIZE", path.stat().st_size)
    with pytest.raises(InputError, match="unpacked"):
        names(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="damaged"):
        names(path)


def test_a_group_that_is_merged_over_several_rows_is_refused(tmp_path):
    book = Workbook()
    for row in (["name", "groups"], ["a", "north"], ["b"]):
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.save(tmp_path / "fleet.xlsx")
    with pytest.raises(InputError, match=r"row 2: .*merged"):
        names(tmp_path / "fleet.xlsx")
