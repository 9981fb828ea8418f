"""Safe file names for key files, and the index that maps names to them."""

import csv
import hashlib
import re
from collections.abc import Iterable
from io import StringIO
from pathlib import Path

from keytide.authority.enrolment.name_list import FORMULA_STARTS
from keytide.reporting.errors import InputError, about
from keytide.schemas import limits
from keytide.schemas.names import holder_id
from keytide.storage.encodings import decode_text
from keytide.storage.files import read_limited
from keytide.storage.outputs import open_output

INDEX = "index.csv"
_HEADER = ["name", "file"]
_PLAIN = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))[a-z0-9][a-z0-9._@-]{0,63}")


def key_file_name(name: str) -> str:
    """By a holder's id. A plain name stands as it is. All else gets a digest after a `+`, which none of those holds."""
    if _PLAIN.fullmatch(name):
        return f"{name}.key"
    slug = re.sub(r"[^a-z0-9]+", "-", name)[:40].strip("-") or "name"
    return f"{slug}+{hashlib.sha256(name.encode()).hexdigest()[:24]}.key"


def read_index(directory: Path) -> list[str]:
    """The holders' ids of earlier runs into the same directory."""
    path = directory / INDEX
    if not path.exists() or not path.stat().st_size:
        return []
    with about(path):
        try:
            header, *rows = filter(None, csv.reader(StringIO(decode_text(read_limited(path, limits.NAME_LIST_SIZE)))))
        except (csv.Error, ValueError):
            header, rows = [], []
        if header not in (_HEADER, [*_HEADER, "device label"]):
            raise InputError("it is not an index that Keytide wrote; move it away")
    return [holder_id(row[0].removeprefix("'"), "".join(row[2:3]).removeprefix("'")) for row in rows]


def _as_text(cell: str) -> str:
    """The apostrophe keeps a spreadsheet from running it as a formula."""
    return "'" * cell.startswith(FORMULA_STARTS) + cell


def write_index(directory: Path, ids: Iterable[str]) -> None:
    """The byte order mark keeps a spreadsheet from misreading UTF-8."""
    text, listed = StringIO(), dict.fromkeys(ids)
    width = 3 if any("\0" in each for each in listed) else 2
    writer = csv.writer(text)
    writer.writerow([*_HEADER, "device label"][:width])
    for each in listed:
        name, _, label = each.partition("\0")
        writer.writerow([_as_text(name), key_file_name(each), _as_text(label)][:width])
    with open_output(directory / INDEX, replace=True) as file:
        file.write(text.getvalue().encode("utf-8-sig"))
