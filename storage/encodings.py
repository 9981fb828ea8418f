"""Text as editors, shells and Windows save it."""

import codecs

from keytide.reporting.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WRAPPINGS = "\ufeff\u200b\udcff\udcfe\xa0 \t\r\n\"'“”‘’"


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:256:2], head[1:256:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > low.count(0):
            return encoding
    return None


def decode_text(data: bytes, errors: str = "strict") -> str:
    """Line ends become `\\n`."""
    encoding = marked_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        raise InputError(f"byte {error.start} is not valid {encoding.upper()}; save the file as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def pasted(text: str) -> str:
    """A key as `$(cat FILE)` or a clipboard gives it, less the byte-order mark, line end and quotes that came along.

    A shell drops the zero bytes of a UTF-16 file, and leaves its mark as two bytes that are not text.
    """
    return text.replace("\0", "").strip(_WRAPPINGS)
