"""Signing by name and checking, on one core, in units of one pairing and beside the peers."""

import os
import statistics
import time
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks import peers
from benchmarks.measure import Timer, aim, interleave, on_cores, pairing, ratio, seconds, table, timed
from keytide.proofs import Checker
from keytide.schemas.proofs.proof import Proof
from keytide.subscriber import Subscriber
from tests.harness.fleet import Fleet

TEXT, NAME = os.urandom(1024), "pump-7"
SIGN, NEW, SAME = "Sign", "Check, a new name each time", "Check, the same name"
FIRST_SIGN, FIRST_CHECK = "The first signature of a home that was just opened", "The first check of a new `Checker`"
SXDH_TARGETS = {SIGN: 3.0, NEW: 3.8, SAME: 3.8}
SCHEMES = ("sxdh", "dlin")
_ROUNDS, _BURST, _WARMING = 25, 3, 300


def _timers(directory: Path, scheme: str, stack: ExitStack) -> tuple[dict[str, Timer], bytes]:
    """With their tables built, and a proof to be measured."""
    settings = {"scheme": scheme, "capacity": 2**20, "period_length": 30 * 86400}
    fleet = stack.enter_context(closing(Fleet(directory, clock=time.time, **settings)))
    device, others = fleet.enroll(NAME), [fleet.enroll(f"device-{number}") for number in range(_ROUNDS * _BURST)]
    fleet.authority.publish()
    strangers = []
    for other in others:
        with other:
            strangers.append(other.signer().sign(TEXT))
    signer, checker = device.signer(), Checker.load(fleet.params)
    for _ in range(_WARMING):
        proof = signer.sign(TEXT)
        assert checker.verify(TEXT, proof).name == NAME

    def first_signature() -> float:
        with Subscriber.open(device.home.path) as fresh:
            return seconds(lambda: fresh.signer().sign(TEXT))

    def first_check() -> float:
        fresh = Checker.load(fleet.params)
        return seconds(lambda: fresh.verify(TEXT, proof))

    timers = {
        SIGN: timed(lambda: signer.sign(TEXT)),
        NEW: timed(lambda: checker.verify(TEXT, strangers.pop())),
        SAME: timed(lambda: checker.verify(TEXT, proof)),
        FIRST_SIGN: first_signature,
        FIRST_CHECK: first_check,
    }
    return timers, proof


def run(directory: Path) -> str:
    with on_cores(1), ExitStack() as stack:
        timers, sizes = {}, {}
        for scheme in SCHEMES:
            ours, proof = _timers(directory / scheme, scheme, stack)
            sizes[scheme] = len(Proof.from_text(proof).encode())
            for name, timer in ours.items():
                timers |= {f"P before {scheme} {name}": pairing, f"{scheme} {name}": timer}
        timers |= {line: timer for line, timer in stack.enter_context(peers.in_rust()).items() if "BLS" in line}
        timers["Ed25519 sign"], timers["Ed25519 check"] = peers.on_ed25519(NAME, TEXT)
        samples = interleave(timers, _ROUNDS, _BURST)

    def cost(scheme: str, name: str) -> float:
        return ratio(samples, f"{scheme} {name}", f"P before {scheme} {name}")

    def compare(theirs: str, ours: str) -> str:
        return f"{statistics.median(samples[theirs]) * 1000:.2f} ms, {ratio(samples, theirs, f'sxdh {ours}'):.2f}×"

    for name, target in SXDH_TARGETS.items():
        aim(f"{name}, SXDH", f"{cost('sxdh', name):.2f} P", f"{target} P", cost("sxdh", name) <= target)
    costs = [
        (name, *(f"{cost(scheme, name):.2f} P" for scheme in SCHEMES))
        for name in (SIGN, NEW, SAME, FIRST_SIGN, FIRST_CHECK)
    ]
    stated = len(NAME) + 8  # A certificate has the name, an expiry, a key and a signature.
    signatures = [
        ("Keytide, SXDH", f"sxdh {SIGN}", f"sxdh {NEW}", sizes["sxdh"]),
        ("Keytide, DLIN", f"dlin {SIGN}", f"dlin {NEW}", sizes["dlin"]),
        ("Ed25519 with a certificate", "Ed25519 sign", "Ed25519 check", 64 + stated + 32 + 64),
        ("BLS on blst, with a certificate", "BLS sign", "BLS check-certified", 48 + stated + 96 + 48),
        ("BLS on blst, by a key that is known", "BLS sign", "BLS check", 48),
    ]
    rows = [(label, compare(sign, SIGN), compare(check, NEW), size) for label, sign, check, size in signatures]
    return "\n\n".join(
        [
            f"P was {statistics.median(samples[f'P before sxdh {SIGN}']) * 1000:.2f} ms.",
            table(("One core, one claim, 1 KiB", "SXDH", "DLIN"), costs),
            table(("Time, and its multiple of SXDH's", "Sign", "Check a new name", "Bytes"), rows),
        ]
    )
