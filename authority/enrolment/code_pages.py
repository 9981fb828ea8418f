"""Decodes a list of names, which older spreadsheets save in a code page that the file does not name."""

import re

from keytide.reporting.errors import InputError
from keytide.reporting.text import quoted
from keytide.storage.encodings import decode_text, marked_encoding

# Western text has accented letters one or two at a time, and no capital after a small letter. Other
# code pages, read as Windows-1252, break one of those habits or turn letters into rare signs.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[a-zß-ÿ][À-ÞŠŒŽŸ]|[^\x00-\x7fÀ-ÖØ-öø-ÿŠšŒœŽžŸ\xa0’“”–—€£°ºª§©®«»]|\w[£°§©®«»“”–—]\w"
)


def decode_list(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding and not marked_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise InputError(f"{quoted(encoding)} is not an encoding") from None
        except UnicodeError:
            raise InputError(f"it is not {encoding} text") from None
    try:
        text = decode_text(data)
    except InputError:
        if marked_encoding(data):
            raise
        text = decode_text(data.decode("cp1252", "replace").encode())
        mixed = re.search(r"[ÂÃ][^\x00-\x7f]", text)
        if odd := mixed or _NOT_WESTERN.search(text):
            row = text.count("\n", 0, odd.start()) + 1
            raise InputError(
                f"it is not UTF-8, and row {row} does not read as Windows-1252 either; "
                "save it as UTF-8, or name its code page with --encoding (such as cp1251)"
            ) from None
        sample = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
        notes.append(f"read as Windows-1252; if {quoted(sample[0] if sample else '')} is wrong, pass --encoding")
    if "\x00" in text:
        raise InputError("it is not a text file")
    return text.rstrip("\x1a")
