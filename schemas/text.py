"""Text as editors and Windows save it, and text made safe for a terminal."""

import codecs
import re
import unicodedata
from collections.abc import Sequence

from keytide.schemas.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WRAPPINGS = "\ufeff\u200b\udcff\udcfe\xa0 \t\r\n\"'“”‘’"
_BIDI_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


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


def printable(text: str, keep: str = "") -> str:
    """Escapes what could drive a terminal, forge a log line or reorder the text around it."""

    def shown(char: str) -> str:
        unsafe = unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") or char in _BIDI_CONTROLS
        return char.encode("unicode_escape").decode() if unsafe and char not in keep else char

    return text if text.isprintable() else "".join(map(shown, text))


def quoted(text: str) -> str:
    """For a message about a user's text, in which even an invisible character should show."""
    text = text if len(text) <= 80 else text[:77] + "..."
    return '"' + "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text) + '"'


def redacted(text: str) -> str:
    """Without the user and password of any address in it."""
    return re.sub(r"(?<=://)(?:[^/@\s]*|[^/:@\s]*:(?!\d+/)[^@]*)(?:@[^/@\s]*)*@", "", text)


def some_of(texts: Sequence[str], most: int = 5) -> str:
    return ", ".join(map(quoted, texts[:most])) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def byte_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
