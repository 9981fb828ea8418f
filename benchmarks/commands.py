"""Whole commands, timed from outside."""

import os
import resource
import statistics
import subprocess
import sysconfig
import tempfile
import venv
from contextlib import closing
from functools import partial
from operator import sub
from pathlib import Path

from benchmarks.measure import aim, interleave, ratio, run_measured, table, targets
from tests.harness.fleet import Fleet
from tests.harness.processes import BIN, Shell
from tests.harness.servers import ROOT

ENCRYPT = (BIN / "keytide", "encrypt", "--params", "authority/params.pub", "--to", "a")
DECRYPT = (BIN / "keytide", "decrypt", "--home", "home")
_LIBRARIES = (
    "click",
    "dataclasses",
    "hashlib",
    "msgpack",
    "cryptography.hazmat.primitives.asymmetric.ed25519",
    "cryptography.hazmat.primitives.ciphers.aead",
    "cryptography.hazmat.primitives.kdf.hkdf",
)


def _ready(directory: Path) -> Shell:
    with closing(Fleet(directory, capacity=2**20)) as fleet:
        device = fleet.enroll("a", home="home")
        fleet.authority.publish()
        device.sync()
    return Shell(directory)


def _as_from_a_wheel(directory: Path) -> Path:
    """An interpreter that finds the checkout with no import hook. An editable install's loads modules of its own."""
    venv.create(directory, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": directory}))
    (packages / "keytide.pth").write_text(f"{ROOT / 'build/typing'}\n{sysconfig.get_path('purelib')}\n")
    return directory / "bin/python"


def _processor_seconds(directory: Path, *command: str | Path) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, cwd=directory, stdout=subprocess.DEVNULL, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def start_up(directory: Path) -> str:
    (directory / "small").write_bytes(os.urandom(1024))
    _ready(directory).program(*ENCRYPT, "-o", "small.age", "small")
    python, release = _as_from_a_wheel(directory / "venv"), ROOT / "build/format-2/bin"
    commands: dict[str, tuple[str | Path, ...]] = {
        "python": (python, "-c", "pass"),
        "released python": (release / "python", "-c", "pass"),
        "libraries": (python, "-c", f"import gc; gc.disable(); import {', '.join(_LIBRARIES)}; gc.freeze()"),
    }
    for name, command in {"encrypt": (*ENCRYPT, "small"), "decrypt": (*DECRYPT, "small.age")}.items():
        commands[name] = (python, *command)
        commands[f"released {name}"] = (release / "keytide", *command[1:])
    samples = interleave({name: partial(_processor_seconds, directory, *each) for name, each in commands.items()}, 41)
    extra = {
        name: list(map(sub, times, samples["released python" if name.startswith("released") else "python"]))
        for name, times in samples.items()
    }

    def milliseconds(name: str) -> str:
        return f"{1000 * statistics.median(extra[name]):.0f} ms"

    rows = []
    for name in ("encrypt", "decrypt"):
        share = ratio(extra, name, f"released {name}")
        aim(f"`keytide {name}`, against the release", f"{share:.2f}×", "0.5×", share <= 0.5)
        rows.append(
            (f"`keytide {name}` on 1 KiB", milliseconds(name), milliseconds(f"released {name}"), f"{share:.2f}×")
        )
    floor = ratio(extra, "libraries", "released encrypt")
    rows.append(
        ("Only importing the libraries that both need", milliseconds("libraries"), "", f"{floor:.2f}× of `encrypt`")
    )
    return table(("Beyond `python -c pass`", "This version", "The release `e9ab3c0`", "Ratio"), rows)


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
