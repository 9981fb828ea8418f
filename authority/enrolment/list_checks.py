"""Tells devices from what else an inventory's export holds: headings, markup, placeholders and totals."""

import re
from collections.abc import Sequence

from keytide.reporting.errors import InputError
from keytide.reporting.text import quoted

DELIMITERS = ",;\t|"

_KINDS = "device|dev|host|asset|computer|machine|user|full|display|thing|node|client|unit|common|serial|mac|ip|app|join"
_FIELDS = "name|id|identifier|eui|uuid|guid|udid|imei|imsi|iccid|fqdn|serial|sn|s/n|number|mac|address|label|tag|alias"
_HEADING = re.compile(
    rf"(({_KINDS}) ?)?({_FIELDS})s?|[a-z ]+ (name|id|eui|uuid|number|address)s?"
    r"|(device|host|asset|computer|machine|user|thing)s?|e ?mail|groups?|hostnames?"
    r"|geräte?(name)?|seriennummer|bezeichnung|nom|nombre|nome|naam|appareil|dispositivo"
)
_MACHINE_MADE = re.compile(r"\d+|(?=.*\d)[0-9a-f][0-9a-f:.-]{7,}|[^@ ]+@[^@ ]+", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?totals?:?( [\d,.]+)?|\(?\d+ (rows?|records?|devices|results?)( affected| in set.*)?\)?")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|N/D|[A-Z/0¡¿]{3,}[!?]|FEHLER|GETTING_DATA)|Err:\d{3}|#{3,}")
_PLACEHOLDER = re.compile(r"(?i:[<(\[]?(null|n/a)[>)\]]?)|NaN|nan|NA|<NA>|None|<none>|undefined|\\N|TBD|[-–—?]+")
_RULE = re.compile(r"[-=+:|─━═┼┬┴├┤┌┐└┘│ ]*")
_SHAPES = {
    "JSON": re.compile(r'[{\[]\s*("|\{|\[|$).*'),
    "XML or HTML": re.compile(r"<[?!a-zA-Z].*>"),
    "YAML, or a bulleted list": re.compile(r"---|[-*•] .*|\d+[.)] .*|[\w .-]+:( .*)?"),
    "a settings file": re.compile(r"\[.+\]|[\w.-]+ ?=.*"),
    "a table that is lined up with spaces": re.compile(r".*\S {2,}\S.*"),
}


def heading(cell: str) -> str:
    return " ".join(re.split(r"[\s_-]+", cell.strip().strip('\ufeff"').casefold())).strip()


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(name))


def is_rule(cells: Sequence[str]) -> bool:
    """The line that shells and Markdown draw under a header, or around a table."""
    text = "".join(cells)
    return len(text) >= 3 and bool(_RULE.fullmatch(text))


def check_cell(cell: str, *, strict: bool) -> None:
    """For a name or a group. `strict` also refuses the words that programs write for a missing value."""
    if re.fullmatch(r"\d([.,]\d+)?E\+\d\d+", cell):
        raise InputError(f"{quoted(cell)} is a long number that a spreadsheet has rounded; format the column as text")
    if cell.startswith("```"):
        raise InputError(f"{quoted(cell)} is a Markdown fence, not a device; delete the row")
    if _SPREADSHEET_ERROR.fullmatch(cell):
        raise InputError(f"{quoted(cell)} is a spreadsheet's error value; mend the cell")
    if strict and _PLACEHOLDER.fullmatch(cell):
        raise InputError(f"{quoted(cell)} stands for a missing value; fill the cell in, or empty it")


def check_is_no_other_format(lines: Sequence[str]) -> None:
    """`lines` are the first that are not blank."""
    for kind, shape in _SHAPES.items():
        matches = [bool(shape.fullmatch(line)) for line in lines]
        is_lone_stray = kind.startswith("a table") and sum(matches) == 1 and len(lines) > 1
        if lines and (matches[0] or sum(matches) > len(lines) / 2) and not is_lone_stray:
            is_markup = kind.startswith(("JSON", "XML"))
            raise InputError(
                f"it looks like {kind} ({quoted(lines[matches.index(True)])}), not a list of names; "
                'save it as CSV with a "name" column'
                + ("" if is_markup else ", or pass --no-header if every line really is one name")
            )


def _is_unlike_the_rest(first: str, rest: Sequence[str]) -> bool:
    """Words above a column of serial numbers or addresses."""
    is_words = not re.search(r"[\d@]", first)
    return is_words and bool(rest) and all(_MACHINE_MADE.fullmatch(line) and len(line) > 5 for line in rest)


def check_plain_list(lines: Sequence[tuple[int, str]], cure: str) -> None:
    """No header was found. That is right only if each of the numbered lines looks like one name."""
    texts = [text for _, text in lines[:50]]
    for position, (number, text) in enumerate(lines):
        words = heading(re.sub("(?<=[a-z])(?=[A-Z])", " ", text)) if position < 3 else ""
        if _HEADING.fullmatch(words) or (position == 0 and _is_unlike_the_rest(text, texts[1:])):
            raise InputError(f"row {number}, {quoted(text)}, looks like a header; {cure}")
        if is_rule([text]):
            raise InputError(f"row {number} looks like the rule under a header; {cure}")
        if text.startswith(("#", "//")) and not _SPREADSHEET_ERROR.fullmatch(text):
            raise InputError(f"row {number}, {quoted(text)}, looks like a comment; delete the line")
        if text.startswith('"') or any(delimiter in text for delimiter in DELIMITERS):
            raise InputError(f'row {number}, {quoted(text)}, looks like a table with no "name" column; {cure}')
