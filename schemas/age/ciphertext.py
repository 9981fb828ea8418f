"""Tells what a ciphertext is from its first bytes, takes off any armour, and bounds an age header."""

import re
from collections.abc import Callable, Iterator
from io import BytesIO
from itertools import chain

from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.age.payload import NONCE_SIZE
from keytide.schemas.codec import armor
from keytide.schemas.codec.records import kind_of
from keytide.schemas.mail.message import MAGIC
from keytide.storage.encodings import marked_encoding

_AGE = b"age-encryption.org/"
_BLOCK = limits.HEADER_SIZE + NONCE_SIZE
_MANGLED = (
    "it is a binary file that has been rewritten as text, as PowerShell's > does, and cannot be repaired; "
    "encrypt it again with -o FILE, or with -a"
)


@frozen(repr=False)
class Ciphertext:
    header: bytes
    """An age file's header and nonce. Empty for a message."""
    blocks: Iterator[bytes]
    """The rest of the binary form."""

    def whole(self) -> bytes:
        """For a message or a key. It stops just past the limit on messages."""
        return self.header + _at_least(self.blocks, limits.MESSAGE_SIZE + 1)


def _at_least(blocks: Iterator[bytes], size: int) -> bytes:
    gathered = bytearray()
    while len(gathered) < size and (block := next(blocks, b"")):
        gathered += block
    return bytes(gathered)


def _age_header(head: bytes) -> bytes:
    if head.startswith(_AGE + b"v1\r"):
        raise InputError(_MANGLED)
    end = re.search(rb"\n---.{0,44}\n?", head[: limits.HEADER_SIZE])
    if not end and len(head) >= limits.HEADER_SIZE:
        raise InputError(f"its header is over the limit of {limits.HEADER_SIZE:,} bytes")
    header = head[: end.end()] if end else head
    # The age crate adds one stanza of grease, and parses the header again for each line.
    if header.count(b"\n-> ") > limits.STANZAS + 1 or header.count(b"\n") + header.count(b" ") > limits.HEADER_WORDS:
        raise InputError(
            f"its header is over the limit of {limits.STANZAS} recipients or {limits.HEADER_WORDS:,} words"
        )
    return head[: len(header) + NONCE_SIZE]


def open_ciphertext(read: Callable[[int], bytes]) -> Ciphertext:
    blocks = iter(lambda: read(_BLOCK), b"")
    head = _at_least(blocks, _BLOCK)
    if not head.startswith((_AGE, bytes([MAGIC]))) and armor.label_of(head):
        blocks = filter(None, armor.unwrap_stream(chain([head], blocks)))
        head = _at_least(blocks, _BLOCK)
    if head.startswith(_AGE):
        header = _age_header(head)
        return Ciphertext(header, chain([head[len(header) :]], blocks))
    if head.startswith(bytes([MAGIC])):
        return Ciphertext(b"", chain([head], blocks))
    if not head:
        raise InputError("it is empty")
    text = head[:256].decode(marked_encoding(head) or "utf-8", "replace")
    if text.startswith(_AGE.decode()) or text[1:2] == "\x01":
        raise InputError(_MANGLED)
    if kind_of(head):
        raise InputError("it is one of Keytide's files, but not a ciphertext; `keytide inspect` says what it is")
    raise InputError("it is neither an age file nor a Keytide message")


def locked(data: bytes) -> Ciphertext | None:
    """A secret file as an age file, or None if it is stored in the clear."""
    if not data.startswith(_AGE) and armor.label_of(data) != armor.AGE:
        return None
    ciphertext = open_ciphertext(BytesIO(data).read)
    if not ciphertext.header:
        raise InputError("it is not an age file")
    return ciphertext
