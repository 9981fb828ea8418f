"""Timing, and the tables that come of it."""

import os
import platform
import re
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from keytide.authority.registry.contract import HOLDERS
from keytide.authority.rules import Draft
from keytide.native import core
from keytide.scheme import blst_backend as blst
from keytide.scheme.cores import core_count
from tests.harness.fleet import Fleet
from tests.harness.servers import ROOT

PAGE = ROOT / "docs/performance.md"
Timer = Callable[[], float]
"""Does the work once, and returns its seconds."""

_G1, _G2 = blst.g1([5]), blst.g2([7])


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def timed(work: Callable[[], object], per: int = 1) -> Timer:
    return lambda: seconds(work) / per


pairing = timed(lambda: core.Gt.pair_plainly(_G1, _G2))
"""The unit P."""


def interleave(timers: Mapping[str, Timer], rounds: int, burst: int = 1) -> dict[str, list[float]]:
    """Each takes a turn in every round, so that a slow spell of the machine falls on all alike."""
    samples: dict[str, list[float]] = {name: [] for name in timers}
    for _ in range(rounds):
        for name, timer in timers.items():
            samples[name].append(statistics.median(timer() for _ in range(burst)))
    return samples


def ratio(samples: Mapping[str, Sequence[float]], top: str, bottom: str) -> float:
    """The median over the rounds of the ratio within a round."""
    return statistics.median(a / b for a, b in zip(samples[top], samples[bottom], strict=True))


def aim(what: str, figure: str, target: str, met: bool) -> None:
    """Targets are for developers, so they go to the terminal and not into the page."""
    print(f"{'met   ' if met else 'MISSED'}  {what}: {figure} (target: {target})", flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def targets(*rows: tuple[str, str, str, bool]) -> str:
    for row in rows:
        aim(*row)
    return table(("", "Measured"), [row[:2] for row in rows])


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def megabytes(pid: int, field: str) -> float:
    """`VmRSS` is resident now, and `VmHWM` at its peak."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e6


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def run_measured(*command: object, cwd: Path, status: int = 0) -> tuple[float, float]:
    """Seconds and peak megabytes. GNU time is small, so the peak is the command's and not ours."""
    start = time.perf_counter()
    arguments = ["/usr/bin/time", "-f", "%M", *map(str, command)]
    result = subprocess.run(arguments, cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    assert result.returncode == status, result.stderr
    return time.perf_counter() - start, int(result.stderr.split()[-1]) * 1024 / 1e6


def fill(fleet: Fleet, count: int) -> None:
    """Enrols the names 0, 1, ... in the registry, without computing their keys."""
    for start in range(0, count, 20_000):
        names = [str(number) for number in range(start, min(count, start + 20_000))]

        def decide(draft: Draft, names: list[str] = names) -> None:
            draft.prefetch(HOLDERS, [name.encode() for name in names])
            for name in names:
                draft.enroll(name, (), reissue=False)

        fleet.authority.change(decide)


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    return f"*On {core_count()} cores of {processor}, with Python {platform.python_version()}.*"
