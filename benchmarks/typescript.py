"""The TypeScript client under Node beside Keytide's Python, on one core, and the size of its bundles."""

import gzip
import os
import statistics
import subprocess
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path

from benchmarks.measure import Timer, aim, interleave, on_cores, ratio, table, timed
from tests.clients.node import CLIENT, sender_for, start_node, stop_node, subscriber_for
from tests.harness.fleet import Fleet, relay_for

PLAINTEXT = os.urandom(1024)
SCHEMES = ("sxdh", "dlin")
ENCRYPT, OPEN = "Encrypt, a new name each time", "Open a message, with every check"
TARGETS = {ENCRYPT: 10, OPEN: 6}
SENDER_KILOBYTES = 250
_CALLS = 20
"""In each turn. Node times them itself, so the pipe to it does not count."""


def _timers(directory: Path, scheme: str, stack: ExitStack) -> dict[str, Timer]:
    node = start_node()
    stack.callback(stop_node, node)
    fleet = stack.enter_context(closing(Fleet(directory, scheme=scheme, capacity=2**20)))
    device, period, numbers = fleet.enroll("pump-7"), fleet.period, count()
    fleet.authority.publish()
    device.sync()
    with relay_for(fleet) as relay:
        theirs = subscriber_for(node, (directory / "0.key").read_text(), relay)
        theirs.sync()
    sender, message = sender_for(node, fleet), fleet.sender.encrypt(PLAINTEXT, to="pump-7")
    assert theirs.decrypt(message) == device.decrypt(sender.encrypt(PLAINTEXT, to="pump-7", period=period)) == PLAINTEXT

    def names() -> list[str]:
        return [f"device-{next(numbers)}" for _ in range(_CALLS)]

    def encrypt_under_node() -> float:
        return node.seconds(sender, "encrypt", [[PLAINTEXT, {"to": name}] for name in names()]) / _CALLS

    return {
        f"{ENCRYPT} in Python": timed(lambda: [fleet.sender.encrypt(PLAINTEXT, to=name) for name in names()], _CALLS),
        f"{ENCRYPT} in Node": encrypt_under_node,
        f"{OPEN} in Python": timed(lambda: [device.decrypt(message) for _ in range(_CALLS)], _CALLS),
        f"{OPEN} in Node": lambda: node.seconds(theirs, "decrypt", [[message]] * _CALLS) / _CALLS,
    }


def gzipped_kilobytes(export: str) -> float:
    """Of one minified file for a browser, with the WebAssembly and all else that the export needs."""
    command = [CLIENT / "node_modules/.bin/esbuild", "--bundle", "--minify", "--format=esm", "--log-level=error"]
    entry = f'export {{ {export} }} from "./dist/index.js";'.encode()
    bundle = subprocess.run(command, input=entry, cwd=CLIENT, stdout=subprocess.PIPE, check=True).stdout
    return len(gzip.compress(bundle)) / 1000


def run(directory: Path) -> str:
    rows = []
    for scheme in SCHEMES:
        with on_cores(1), ExitStack() as stack:
            timers = _timers(directory / scheme, scheme, stack)
            interleave(timers, rounds=10)  # Both get faster at first: one builds tables, and the other is compiled.
            samples = interleave(timers, rounds=25)
        for what, target in TARGETS.items():
            python, node = (statistics.median(samples[f"{what} in {side}"]) * 1000 for side in ("Python", "Node"))
            times = ratio(samples, f"{what} in Node", f"{what} in Python")
            rows.append((f"{what}, {scheme.upper()}", f"{python:.2f} ms", f"{node:.2f} ms", f"{times:.1f}×"))
            aim(f"{rows[-1][0]}, Node against Python", f"{times:.1f}×", f"{target}×", times <= target)

    sender, both = gzipped_kilobytes("Sender, SigningKey"), gzipped_kilobytes("Sender, SigningKey, Subscriber")
    aim("The sender's bundle, gzipped", f"{sender:.0f} kB", f"{SENDER_KILOBYTES} kB", sender <= SENDER_KILOBYTES)
    version = subprocess.run(["node", "--version"], capture_output=True, text=True, check=True).stdout.strip()
    speeds = table(("One core, 1 KiB", "Python", f"Node {version.removeprefix('v')}", "Ratio"), rows)
    sizes = [("The sender", f"{sender:.0f} kB"), ("The sender and the subscriber, with age", f"{both:.0f} kB")]
    return f"{speeds}\n\n{table(('A bundle for browsers', 'Gzipped'), sizes)}"
