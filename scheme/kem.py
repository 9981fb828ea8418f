"""A Fujisaki-Okamoto KEM over `ribe`, for security against chosen ciphertexts.

The capsule is `C0` and `σ xor KDF((gT^α)^z, C0)`, where z comes from σ, the parameters, the name
and the period. Opening recovers σ and computes all of `C0` again.
"""

from dataclasses import dataclass
from hmac import compare_digest
from operator import xor
from typing import Protocol

from keytide.reporting.errors import InputError
from keytide.scheme.backend import G1Vector, G2Vector, Gt, load_backend
from keytide.scheme.derive import derive, derive_scalars
from keytide.scheme.ribe import SCHEMES, PublicKey

SIGMA_SIZE = 32


@dataclass(frozen=True)
class Capsule:
    """A capsule whose points have been checked, once for all the keys that are tried on it."""

    encoded: bytes
    c0: G1Vector


@dataclass(frozen=True)
class Kem:
    public: PublicKey
    fingerprint: bytes

    @classmethod
    def load(cls, scheme: str, gt_alpha: bytes, bases: bytes, fingerprint: bytes) -> "Kem":
        """Checks every element, and raises `ValueError` for a bad one."""
        return cls(PublicKey.decode(SCHEMES[scheme], load_backend(), gt_alpha, bases), fingerprint)

    def encapsulate(self, identity: int, period: int, sigma: bytes) -> tuple[bytes, bytes]:
        """The capsule and the payload key. `sigma` is fresh randomness."""
        z = self._z(sigma, identity, period)
        c0 = self.public.c0(identity, period, z).encode()
        capsule = c0 + _mask(sigma, self.public.backend.power(self.public.gt_alpha, z[0]), c0)
        return capsule, _payload_key(sigma, capsule)

    def decode(self, capsule: bytes) -> Capsule:
        if len(capsule) != self.public.scheme.c0_size + SIGMA_SIZE:
            raise ValueError("the capsule has the wrong length")
        return Capsule(capsule, self.public.backend.decode_g1(capsule[:-SIGMA_SIZE]))

    def decapsulate(self, capsule: Capsule, identity: int, period: int, key: G2Vector) -> bytes | None:
        """The payload key, or None if the capsule is not for this key. Both take the same steps."""
        sigma = _claimed_sigma(capsule, self.public.backend.pair(capsule.c0, key))
        expected = self.public.own_c0(identity, period, self._z(sigma, identity, period)).encode()
        payload_key = _payload_key(sigma, capsule.encoded)
        return payload_key if compare_digest(expected, capsule.encoded[:-SIGMA_SIZE]) else None

    def claimed_z(self, capsule: Capsule, identity: int, period: int, shared: Gt) -> list[int]:
        """What `C0` must have been made with, if it is for the key K for which `shared` is `e(C0, K)`."""
        return self._z(_claimed_sigma(capsule, shared), identity, period)

    def _z(self, sigma: bytes, identity: int, period: int) -> list[int]:
        return derive_scalars("z", self.public.scheme.blocks, sigma, self.fingerprint, identity, period)


class Encoded(Protocol):
    """A generation's public key, as its parameters have it."""

    @property
    def scheme(self) -> str: ...
    @property
    def gt_alpha(self) -> bytes: ...
    @property
    def bases(self) -> bytes: ...
    @property
    def fingerprint(self) -> bytes: ...


class Kems:
    """One for each generation. They are kept, since their tables grow with use."""

    def __init__(self) -> None:
        self._loaded: dict[bytes, Kem] = {}

    def of(self, parameters: Encoded) -> Kem:
        if parameters.fingerprint not in self._loaded:
            try:
                kem = Kem.load(parameters.scheme, parameters.gt_alpha, parameters.bases, parameters.fingerprint)
            except ValueError as error:
                raise InputError(f"the parameters are not valid: {error}") from None
            self._loaded[parameters.fingerprint] = kem
        return self._loaded[parameters.fingerprint]

    def loaded(self) -> list[Kem]:
        return list(self._loaded.values())


def _mask(value: bytes, shared: Gt, c0: bytes) -> bytes:
    return bytes(map(xor, value, derive("mask", SIGMA_SIZE, shared.encode(), c0)))


def _claimed_sigma(capsule: Capsule, shared: Gt) -> bytes:
    return _mask(capsule.encoded[-SIGMA_SIZE:], shared, capsule.encoded[:-SIGMA_SIZE])


def _payload_key(sigma: bytes, capsule: bytes) -> bytes:
    return derive("payload-key", 32, sigma, capsule)
