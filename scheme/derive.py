"""The one hash behind every derived value: SHAKE256 over a label and length-prefixed inputs.

With a secret among the inputs it is the PRF and the KDF; without one, the hash to a scalar.
"""

from hashlib import shake_256

from keytide.scheme.backend import ORDER

# 48 bytes reduced modulo a 255-bit prime leave a bias below 2^-128.
_WIDE = 48


def derive(label: str, size: int, *inputs: bytes | int) -> bytes:
    parts = [b"keytide/1/" + label.encode()]
    parts += [value.to_bytes(32) if isinstance(value, int) else value for value in inputs]
    return shake_256(b"".join([len(part).to_bytes(4) + part for part in parts])).digest(size)


def derive_scalars(label: str, count: int, *inputs: bytes | int) -> list[int]:
    stream = derive(label, count * _WIDE, *inputs)
    return [int.from_bytes(stream[i : i + _WIDE]) % ORDER for i in range(0, len(stream), _WIDE)]


def identity_scalar(text: str, *, group: bool) -> int:
    """The paper's id for canonical text. A group and a name that read the same are unrelated."""
    return derive_scalars("group" if group else "name", 1, text.encode())[0]


def handover_key(leaf_vector: bytes, new_fingerprint: bytes) -> bytes:
    """Only the old master key and the one holder of that name on that leaf can know the vector."""
    return derive("handover-key", 32, leaf_vector, new_fingerprint)
