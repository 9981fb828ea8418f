"""Single operations on one core, in units of one pairing, and beside the peers."""

import os
import statistics
from contextlib import ExitStack, closing
from itertools import count, cycle
from pathlib import Path

from benchmarks import peers
from benchmarks.measure import Timer, aim, interleave, on_cores, pairing, ratio, seconds, table, timed
from keytide.schemas.errors import NoKeyError
from keytide.schemas.mail.message import Message
from keytide.scheme import ribe
from keytide.scheme.derive import identity_scalar
from keytide.subscriber import Subscriber
from tests.harness.fleet import Fleet

PLAINTEXT = os.urandom(1024)
NEW, SAME = "Encrypt, a new name each time", "Encrypt, the same name and period"
OPEN, FURTHER = "Open a message, with every check", "Each further key tried on it"
REJECT, COLD = "Reject a message, with every check", "Each further key, if it must first be derived"
TARGETS = {
    NEW: 1.4,
    SAME: 0.8,
    "The paper's Dec, on decoded input": 2.2,
    OPEN: 3.6,
    REJECT: 3.6,
    FURTHER: 2.8,
    "One node of an update, encoded": 0.65,
    "One node of a private key, encoded": 0.65,
}
"""DLIN may take a multiple of each."""
SXDH_TARGETS = TARGETS | {OPEN: 2.8, REJECT: 2.8, FURTHER: 2.0, COLD: 3.2}


def _timers(directory: Path, scheme: str, stack: ExitStack) -> dict[str, Timer]:
    fleet = stack.enter_context(closing(Fleet(directory, scheme=scheme, capacity=2**20)))
    device, member = fleet.enroll("pump-7"), fleet.enroll("pump-8", groups=list("abcdefgh"))
    fleet.authority.publish()
    device.sync(), member.sync()
    # With more periods than a keyring keeps ready, each must be derived when its turn comes, as in a long search.
    older = stack.enter_context(closing(Fleet(directory / "older", ago=200, scheme=scheme, capacity=2**20)))
    searcher = older.enroll("pump-7")
    older.clock.now += 200 * older.length
    older.authority.publish(accept_jump=True)
    searcher.sync()
    sender, master, numbers = fleet.sender, fleet.authority.master, count()
    mine, other = (sender.encrypt(PLAINTEXT, to=name) for name in ("pump-7", "someone"))
    assert device.decrypt(mine) == PLAINTEXT

    public, key = ribe.setup(master.key.scheme, backend := master.key.backend, master.seed)
    identity = identity_scalar("pump-7", group=False)
    merged = ribe.dec_key_gen(backend.decode_g2, key.key_nodes(identity, [1]), key.update_nodes(1, [1]))
    ciphertext = ribe.enc(public, identity, 1, public.gt_alpha, [5] * public.scheme.blocks)
    assert merged and ribe.dec(backend, merged, ciphertext).encode() == public.gt_alpha.encode()

    def reject(subscriber: Subscriber) -> None:
        try:
            subscriber.decrypt(other)
        except NoKeyError:
            return
        raise AssertionError

    checked = [searcher.keyring.check(Message.decode(other))]
    old_periods = cycle(searcher.home.periods())

    return dict(
        zip(
            [*TARGETS, COLD],
            [
                timed(lambda: sender.encrypt(PLAINTEXT, to=f"device-{next(numbers)}")),
                timed(lambda: sender.encrypt(PLAINTEXT, to="pump-7")),
                timed(lambda: ribe.dec(backend, merged, ciphertext)),
                timed(lambda: device.decrypt(mine)),
                timed(lambda: reject(device)),
                lambda: (seconds(lambda: reject(member)) - seconds(lambda: reject(device))) / 8,
                timed(lambda: key.update_nodes(next(numbers), range(1, 33)), per=32),
                timed(lambda: ribe.pri_key_gen(key, master.tree, identity, next(numbers)), per=21),
                timed(lambda: searcher.keyring.try_period(checked, next(old_periods))),
            ],
            strict=True,
        )
    )


def run(directory: Path) -> str:
    with on_cores(1), ExitStack() as stack:
        timers = {}
        for scheme in ("sxdh", "dlin"):
            for name, timer in _timers(directory / scheme, scheme, stack).items():
                timers |= {f"P before {scheme} {name}": pairing, f"{scheme} {name}": timer}
        timers |= {line: timer for line, timer in stack.enter_context(peers.in_rust()).items() if "BLS" not in line}
        timers["pymcl encaps"], timers["pymcl decaps"] = peers.on_pymcl()
        timers["age encaps"], timers["age decaps"] = peers.on_age(directory, PLAINTEXT)
        interleave(timers, 25, 5)  # Lets the tables be built.
        samples = interleave(timers, 41, 5)
        slow = dict(zip(("py_ecc encaps", "py_ecc decaps"), peers.on_py_ecc(), strict=True))
        slow_samples = interleave(slow | {name: timers[name] for name in (f"sxdh {NEW}", f"sxdh {OPEN}")}, 3)

    def cost(scheme: str, name: str) -> float:
        return ratio(samples, f"{scheme} {name}", f"P before {scheme} {name}")

    rows = []
    for name, target in SXDH_TARGETS.items():
        sxdh, dlin = cost("sxdh", name), cost("dlin", name)
        aim(f"{name}, SXDH", f"{sxdh:.2f} P", f"{target} P", sxdh <= target)
        if name in TARGETS:
            allowed = TARGETS[name] * (2.5 if name in (NEW, SAME) else 1.7)
            aim(f"{name}, DLIN", f"{dlin:.2f} P", f"{allowed:.2f} P", dlin <= allowed)
        rows.append((name, f"{sxdh:.2f} P", f"{dlin:.2f} P"))

    def compare(peer: str, operation: str, ours: str, lead: float | None) -> str:
        source = slow_samples if peer == "py_ecc" else samples
        factor = ratio(source, f"{peer} {operation}", f"sxdh {ours}")
        figure = (
            f"{statistics.median(source[f'{peer} {operation}']) * 1000:,.2f} ms, {factor:,.{0 if factor > 99 else 2}f}×"
        )
        if lead:
            aim(f"{peer} {operation}", figure, f"{lead}×", factor >= lead)
        return figure

    labels = {
        "CGW-KV": "`ibe` 0.3, CGW-KV",
        "CGW-FO": "`ibe` 0.3, CGW-FO",
        "BF-G1": "Boneh-Franklin, names in G1",
        "BF-G2": "Boneh-Franklin, names in G2",
        "BF-known": "Boneh-Franklin, names in G2, with a table for the name",
        "pymcl": "The paper as printed, on pymcl",
        "py_ecc": "The paper as printed, on py_ecc",
        "age": "X25519 in age",
    }
    ours = ["Keytide, SXDH", *(f"{statistics.median(samples[f'sxdh {name}']) * 1000:.2f} ms" for name in (NEW, OPEN))]
    theirs = [
        [
            label,
            compare(peer, "encaps", NEW, 2 if "CGW" in peer else None),
            compare(peer, "decaps", OPEN, 1.5 if "CGW" in peer else None),
        ]
        for peer, label in labels.items()
    ]
    unit = statistics.median(samples[f"P before sxdh {NEW}"])
    return "\n\n".join(
        [
            f"P was {unit * 1000:.2f} ms.",
            table(("One core, 1 KiB", "SXDH", "DLIN"), rows),
            table(("Time, and its multiple of Keytide's", "Encrypt", "Decrypt"), [ours, *theirs]),
        ]
    )
