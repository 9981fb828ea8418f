"""The search for a hidden period."""

import statistics
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks.measure import (
    interleave,
    on_cores,
    ratio,
    run_measured,
    targets,
)
from keytide.scheme.cores import core_count
from tests.harness.fleet import Fleet
from tests.harness.processes import BIN


def run(directory: Path) -> str:
    """Rejects a foreign file, which tries every period with the name and two groups."""
    timers, peaks = {}, {}
    for periods in (721, 7210):
        settings = {"capacity": 2**20, "partitions": 1, "retention": "400d"}
        with closing(Fleet(directory / str(periods), ago=periods - 1, **settings)) as fleet:
            device = fleet.enroll("a", groups=["north", "south"])
            fleet.clock.now += (periods - 1) * fleet.length
            fleet.authority.publish(accept_jump=True)
            assert len(device.sync().periods[0]) == periods
            (fleet.path / "foreign").write_bytes(fleet.sender.encrypt(b"x", to="b"))

        def reject(cores: int, periods: int = periods, home: Path = device.home.path) -> float:
            command = (BIN / "keytide", "decrypt", "--home", home, "foreign")
            with on_cores(cores):
                took, peaks[periods, cores] = run_measured(*command, cwd=home.parent, status=3)
            return took

        timers[str(periods)] = partial(reject, core_count())
        timers.setdefault("one core", partial(reject, 1))
    samples = interleave(timers, 3)
    small, large = (peaks[periods, core_count()] for periods in (721, 7210))
    growth, speed = ratio(samples, "7210", "721"), ratio(samples, "one core", "721")
    times = f"{statistics.median(samples['721']):.1f} s and {statistics.median(samples['7210']):.0f} s"
    return targets(
        ("Time with 721 and with 7,210 periods", f"{times}: {growth:.1f}×", "in proportion", growth <= 11),
        ("Peak memory with each", f"{small:.0f} MB and {large:.0f} MB", "no growth", large <= 1.05 * small),
        (f"721 periods on {core_count()} cores against one, with start-up", f"{speed:.2f}×", "1.7×", speed >= 1.7),
    )
