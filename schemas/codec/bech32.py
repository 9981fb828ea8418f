"""Bech32 without BIP 173's limit on length, as age uses it."""

from bech32 import CHARSET, bech32_encode, bech32_verify_checksum, convertbits

from keytide.reporting.errors import InputError
from keytide.storage.encodings import pasted


def encode(prefix: str, data: bytes) -> str:
    return bech32_encode(prefix, convertbits(data, 8, 5) or [])


def decode(prefix: str, text: str) -> bytes:
    found, _, body = pasted(text).lower().rpartition("1")
    if found != prefix:
        # The text is not repeated: it may be a secret that was passed by mistake.
        raise InputError(f"expected a string that begins with {prefix}1")
    values = [CHARSET.find(char) for char in body]
    data = convertbits(values[:-6], 5, 8, pad=False)
    if data is None or -1 in values or not bech32_verify_checksum(prefix, values):
        raise InputError(f"the {prefix}1... string fails its checksum; copy it again, whole")
    return bytes(data)
