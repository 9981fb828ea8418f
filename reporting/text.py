"""Text for people: made safe for a terminal or a log, and counted in words."""

import re
import unicodedata
from collections.abc import Sequence

_STREAMS = {"/dev/stdin": "standard input", "/dev/stdout": "standard output", "/dev/stderr": "standard error"}
_BIDI_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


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


def in_full(name: str) -> str:
    """For a name that someone may act on. It is never cut short, and a quotation mark in it cannot end it."""
    escaped = name.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in escaped) + '"'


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


def name_of(path: object) -> str:
    """What to call a file in a message."""
    return _STREAMS.get(str(path), str(path))
