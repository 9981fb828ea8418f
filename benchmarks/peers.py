"""What Keytide is measured against."""

import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from operator import add, mul
from pathlib import Path
from typing import Any

import pymcl
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from py_ecc import optimized_bls12_381 as py_ecc_curve

from benchmarks.measure import Timer, timed
from keytide.native import core
from keytide.schemas.codec import armor
from keytide.scheme import ribe
from keytide.scheme.backend import ORDER
from keytide.scheme.dual_bases import dual_bases
from tests.harness.processes import Shell
from tests.harness.servers import ROOT


@contextmanager
def in_rust() -> Iterator[dict[str, Timer]]:
    program = ROOT / "benchmarks/ibe_peer/target/release/ibe-peer"
    with subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) as peer:

        def ask(line: str) -> float:
            assert peer.stdin and peer.stdout
            peer.stdin.write(line + "\n")
            return float(peer.stdout.readline())

        schemes = ("CGW-KV", "CGW-FO", "BF-G1", "BF-G2", "BF-known")
        lines = [f"{scheme} {operation}" for scheme in schemes for operation in ("encaps", "decaps")]
        lines += ["BLS sign", "BLS check", "BLS check-certified"]
        yield {line: partial(ask, line) for line in lines}


def _scalar() -> int:
    return int.from_bytes(os.urandom(48)) % ORDER


def _as_printed(
    times: Callable[[Any, int], Any], plus: Any, power: Callable[[Any, int], Any], pair: Any, g1: Any, g2: Any
) -> tuple[Timer, Timer]:
    """The paper's SXDH Enc and its Dec of 12 pairings, on any library, for the root node."""
    (d1, d2, d3, *_), (e1, e2, e3, *_), psi = dual_bases(os.urandom(32), ribe.SXDH.dimension)
    alpha, share, r1, r2, name, period = (_scalar() for _ in range(6))
    gt_alpha = power(pair(g1, g2), alpha * psi % ORDER)
    bases = [[times(g1, entry) for entry in row] for row in (d1, d2, d3)]
    key = [times(g2, ((share + r1 * name) * a - r1 * b) % ORDER) for a, b in zip(e1, e2, strict=True)]
    key += [times(g2, ((alpha - share + r2 * period) * a - r2 * b) % ORDER) for a, b in zip(e1, e3, strict=True)]

    def encrypt() -> tuple[Any, list[Any]]:
        z = _scalar()
        weights = (z, z * name % ORDER, z * period % ORDER)
        return power(gt_alpha, z), [reduce(plus, map(times, column, weights)) for column in zip(*bases, strict=True)]

    mask, c0 = encrypt()

    def decrypt() -> None:
        assert reduce(mul, map(pair, c0 * 2, key)) == mask

    return timed(encrypt), timed(decrypt)


def on_pymcl() -> tuple[Timer, Timer]:
    def scalar(value: int) -> Any:
        return pymcl.Fr(str(value))

    return _as_printed(lambda p, k: p * scalar(k), add, lambda x, k: x ** scalar(k), pymcl.pairing, pymcl.g1, pymcl.g2)


def on_py_ecc() -> tuple[Timer, Timer]:
    curve: Any = py_ecc_curve
    return _as_printed(curve.multiply, curve.add, pow, lambda p, q: curve.pairing(q, p), curve.G1, curve.G2)


def on_age(directory: Path, plaintext: bytes) -> tuple[Timer, Timer]:
    """X25519 in the age crate: no names, no periods, no revocation."""
    identity = Shell(directory).program("age-keygen").out
    recipient = identity.split("public key: ")[1].split()[0]
    encrypted = armor.unwrap(core.age_lock(plaintext, recipient=recipient))
    assert core.age_unlock(encrypted, identities=identity) == plaintext
    return timed(lambda: core.age_lock(plaintext, recipient=recipient)), timed(
        lambda: core.age_unlock(encrypted, identities=identity)
    )


def on_ed25519(name: str, text: bytes) -> tuple[Timer, Timer]:
    """Signing and checking in OpenSSL, with the least that a certificate can be: a name, an expiry and a key."""
    authority, device = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()
    certificate = name.encode() + (2**31).to_bytes(8) + device.public_key().public_bytes_raw()
    root, endorsement, signature = authority.public_key(), authority.sign(certificate), device.sign(text)

    def check() -> None:
        root.verify(endorsement, certificate)
        Ed25519PublicKey.from_public_bytes(certificate[-32:]).verify(signature, text)

    return timed(lambda: device.sign(text)), timed(check)
