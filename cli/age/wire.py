"""The stanzas that age and its plugins exchange on standard input and output (c2sp.org/age-plugin)."""

import binascii
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

from keytide.reporting.errors import InputError
from keytide.schemas import limits

_LINE = 32 * limits.KIB
_PHASE = 4 * limits.MIB


@dataclass(frozen=True, repr=False)
class Stanza:
    command: str
    arguments: list[str]
    body: bytes


class Wire:
    def __init__(self, source: BinaryIO, target: BinaryIO) -> None:
        self._source, self._target, self._left = source, target, _PHASE

    def _line(self) -> bytes:
        line = self._source.readline(_LINE)
        self._left -= len(line)
        if not line.endswith(b"\n") or self._left < 0:
            raise InputError("age stopped early, or sent more than the plugin's limit")
        return line[:-1]

    def receive(self) -> Stanza:
        arrow, *words = self._line().decode("ascii", "replace").split(" ")
        lines = [self._line()]
        while len(lines[-1]) == 64:
            lines.append(self._line())
        text = b"".join(lines)
        try:
            body = binascii.a2b_base64(text + b"=" * (-len(text) % 4), strict_mode=True)
        except ValueError:
            body = None
        if arrow != "->" or not words or body is None or _encode(body) != text or len(lines[-1]) > 64:
            raise InputError("age sent a malformed stanza")
        return Stanza(words[0], words[1:], body)

    def phase(self) -> Iterator[Stanza]:
        """The caller passes over commands that it does not know, which is all that grease asks."""
        while (stanza := self.receive()).command != "done":
            yield stanza

    def send(self, *words: str, body: bytes = b"") -> None:
        text = _encode(body)
        lines = [text[i : i + 64] for i in range(0, len(text) + 1, 64)]  # The last is short, even if empty.
        self._target.write(b"\n".join([" ".join(("->", *words)).encode(), *lines, b""]))
        self._target.flush()

    def ask(self, *words: str, body: bytes = b"") -> Stanza:
        self.send(*words, body=body)
        return self.receive()


def _encode(data: bytes) -> bytes:
    return binascii.b2a_base64(data, newline=False).rstrip(b"=")
