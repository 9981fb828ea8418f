"""Base64 between BEGIN and END lines: text that survives mail, editors and Windows.

Reading is lenient about everything but the base64 itself, and streams, so it serves age files too.
"""

import binascii
import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from keytide.reporting.errors import InputError
from keytide.storage.encodings import marked_encoding

AGE = "AGE ENCRYPTED FILE"
_BEGIN = re.compile(r"-----BEGIN[ \xa0]([A-Z \xa0]{1,40})-----")
_LINE = re.compile(b".{1,64}", re.DOTALL)
_LEAD = 64 * 1024
# Spaces, the marks of quoted mail, and what editors leave behind.
_NOISE = dict.fromkeys(map(ord, " \t\r\n\f\v>\xa0\u200b\ufeff\x1a"))


def wrap(kind: str, data: bytes) -> bytes:
    return b"".join(wrap_stream(f"KEYTIDE {kind.upper().replace('-', ' ')}", [data]))


def wrap_stream(label: str, blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Strict PEM, with lines of 64 characters, as age demands."""

    def lines(data: bytes) -> bytes:
        text = binascii.b2a_base64(data, newline=False)
        return b"\n".join([*_LINE.findall(text), b""])

    yield f"-----BEGIN {label}-----\n".encode()
    rest = b""
    for block in blocks:
        rest += block
        whole = len(rest) // 48 * 48
        yield lines(rest[:whole])
        rest = rest[whole:]
    yield lines(rest) + f"-----END {label}-----\n".encode()


def label_of(head: bytes) -> str | None:
    match = _BEGIN.search(head[: 4 * _LEAD].decode(marked_encoding(head) or "utf-8", "replace"), endpos=_LEAD)
    return match[1].replace("\xa0", " ") if match else None


def unwrap(data: bytes) -> bytes:
    return b"".join(unwrap_stream([data]))


def unwrap_all(data: bytes) -> list[tuple[str, bytes]]:
    """Each block of a text, with its kind as `wrap` was given it."""
    text = data.decode(marked_encoding(data) or "utf-8", "replace")
    begins = list(_BEGIN.finditer(text))
    if not begins:
        unwrap(data)  # Says what is wrong.
    ends = [begin.start() for begin in begins[1:]] + [len(text)]
    return [
        ("-".join(begin[1].lower().split()).removeprefix("keytide-"), unwrap(text[begin.start() : end].encode()))
        for begin, end in zip(begins, ends, strict=True)
    ]


def unwrap_stream(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The first block must hold the BEGIN line. Text before it and after the END line is ignored."""
    blocks = iter(blocks)
    head = next(blocks, b"")
    texts = codecs.iterdecode(chain([head], blocks), marked_encoding(head) or "utf-8", "replace")
    first = next(texts, "")
    begin = _BEGIN.search(first, endpos=_LEAD)
    if not begin:
        raise InputError("it has no -----BEGIN line, so it is not one of Keytide's files" if head else "it is empty")
    rest = ""
    for text in chain([first[begin.end() :]], texts):
        body, end, _ = text.partition("-")
        body = rest + body.translate(_NOISE)
        whole = len(body) if end else len(body) // 4 * 4
        rest = body[whole:]
        try:
            yield binascii.a2b_base64(body[:whole], strict_mode=True)
        except ValueError:
            raise InputError("the text between its BEGIN and END lines is damaged; copy it again") from None
        if end:
            return
    raise InputError("it has no -----END line; it was cut short")
