"""Whole commands, timed from outside."""

import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks.measure import interleave, ratio, run_measured, targets, timed
from tests.harness.fleet import Fleet
from tests.harness.processes import BIN, Shell
from tests.harness.servers import ROOT

ENCRYPT = (BIN / "keytide", "encrypt", "--params", "authority/params.pub", "--to", "a")
DECRYPT = (BIN / "keytide", "decrypt", "--home", "home")


def _ready(directory: Path) -> Shell:
    with closing(Fleet(directory, capacity=2**20)) as fleet:
        device = fleet.enroll("a", home="home")
        fleet.authority.publish()
        device.sync()
    return Shell(directory)


def start_up(directory: Path) -> str:
    (directory / "small").write_bytes(os.urandom(1024))
    _ready(directory).program(*ENCRYPT, "-o", "small.age", "small")
    run = partial(subprocess.run, cwd=directory, stdout=subprocess.DEVNULL, check=True)
    # Without site, since the hook of an editable install loads modules that a wheel's start-up would not.
    commands = {
        "python": (sys.executable, "-S", "-c", "pass"),
        "encrypt": (*ENCRYPT, "small"),
        "decrypt": (*DECRYPT, "small.age"),
    }
    samples = interleave({name: timed(partial(run, command)) for name, command in commands.items()}, 41)
    extra = {
        name: 1000 * statistics.median(a - b for a, b in zip(samples[name], samples["python"], strict=True))
        for name in ("encrypt", "decrypt")
    }
    return targets(
        *(
            (f"`keytide {name}` on 1 KiB, beyond `python -c pass`", f"{ms:.0f} ms", "150 ms", ms <= 150)
            for name, ms in extra.items()
        )
    )


def files(directory: Path) -> str:
    shell, age = _ready(directory), ROOT / "build/go/age"
    shell.program("age-keygen", "-o", "key")
    recipient, peaks = shell.program("age-keygen", "-y", "key").out.strip(), []
    # In memory and to /dev/null, so that the disk's speed does not make them look alike.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as memory:
        plain, encrypted = Path(memory, "plain"), Path(memory, "sealed")
        with open(plain, "wb") as file:
            file.writelines(os.urandom(2**20) for _ in range(1024))
        shell.program(*ENCRYPT, "-r", recipient, "-o", encrypted, plain)

        def measure(*command: object) -> float:
            took, peak = run_measured(*command, cwd=directory)
            peaks.append(peak if command[0] != age else 0)
            return took

        commands = {
            "age encrypt": (age, "-r", recipient, plain),
            "encrypt": (*ENCRYPT, plain),
            "age decrypt": (age, "-d", "-i", "key", encrypted),
            "decrypt": (*DECRYPT, encrypted),
        }
        samples = interleave({name: partial(measure, *command) for name, command in commands.items()}, 9)
    speeds = {name: ratio(samples, f"age {name}", name) for name in ("encrypt", "decrypt")}
    return targets(
        *(
            (f"Speed of `{name}` on 1 GiB, against age 1.3.2", f"{speed:.2f}×", "0.9×", speed >= 0.9)
            for name, speed in speeds.items()
        ),
        ("Peak memory of either", f"{max(peaks):.0f} MB", "100 MB", max(peaks) < 100),
    )
