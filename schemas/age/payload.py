"""The payload of an age v1 file (c2sp.org/age): ChaCha20-Poly1305 over chunks of 64 KiB.

The age crate writes and checks the header. Its own payload writer wipes each chunk a byte at a
time and reaches half the speed of the age command, so the chunks go through OpenSSL here.
"""

from collections.abc import Iterable, Iterator

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from keytide.reporting.errors import InputError

NONCE_SIZE = 16
_CHUNK = 64 * 1024
_TAG = 16


def _cipher(file_key: bytes, nonce: bytes) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(HKDF(SHA256(), 32, nonce, b"payload").derive(file_key))


def _chunks(blocks: Iterable[bytes], size: int) -> Iterator[tuple[bytes, memoryview]]:
    """Each chunk with its nonce: a counter, and a flag on the last. Only an empty stream ends in an empty chunk."""
    rest, counter = memoryview(b""), 0
    for block in blocks:
        view = memoryview(block)
        while view:
            if len(rest) == size:
                yield counter.to_bytes(11) + b"\x00", rest
                rest, counter = rest[:0], counter + 1
            part, view = view[: size - len(rest)], view[size - len(rest) :]
            rest = memoryview(b"".join((rest, part))) if rest else part  # Only a chunk across two blocks is copied.
    yield counter.to_bytes(11) + b"\x01", rest


def encrypt_payload(file_key: bytes, nonce: bytes, blocks: Iterable[bytes]) -> Iterator[bytes]:
    cipher = _cipher(file_key, nonce)
    return (cipher.encrypt(chunk_nonce, chunk, None) for chunk_nonce, chunk in _chunks(blocks, _CHUNK))


def decrypt_payload(file_key: bytes, nonce: bytes, blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Every chunk is authentic when it comes, but the file is whole only if no error follows."""
    cipher = _cipher(file_key, nonce)
    try:
        for position, (chunk_nonce, chunk) in enumerate(_chunks(blocks, _CHUNK + _TAG)):
            if position and len(chunk) == _TAG:
                raise InvalidTag
            yield cipher.decrypt(chunk_nonce, chunk, None)
    except InvalidTag:
        raise InputError("its contents are damaged or cut short") from None
