"""What a device downloads in a period with --metered, and a catch-up through a relay."""

import random
import statistics
import time
from contextlib import closing
from pathlib import Path

from benchmarks.measure import fill, pairing, targets
from keytide.subscriber import Publisher, Subscriber
from tests.faults.proxy import Proxy
from tests.harness.fleet import Fleet
from tests.harness.processes import Shell, http_get, wait_for
from tests.harness.relays import served, start_relay
from tests.harness.secrets import want

_PERIODS, _REVOKED = 2, 1000


def _bytes_in_a_period(directory: Path) -> dict[str, float]:
    """Three daemons follow one relay, each through a proxy that counts."""
    draw, shape = random.Random(0), {"capacity": 2**20, "partitions": 8, "period_length": 15}
    with Shell(directory) as shell, closing(Fleet(directory, clock=time.time, **shape)) as fleet:
        fill(fleet, 50_000)
        devices = {name: fleet.enroll(name, groups=["pumps"]) for name in ("plain", "metered", "with a secret")}
        controller = fleet.enroll("controller")
        fleet.authority.revoke(map(str, draw.sample(range(50_000), _REVOKED)))
        shell.start("serve", "--authority", "authority")
        relay = start_relay(shell, fleet)
        wait_for(lambda: http_get(relay.url + "/readyz")[0] == 200)
        with Publisher(controller.keyring) as publisher:
            publisher.set_random("token", 32, group="pumps")
        want(devices["with a secret"])
        proxies = {name: Proxy(int(relay.url.rpartition(":")[2])) for name in devices}
        for name, device in devices.items():
            flag = "--no-metered" if name == "plain" else "--metered"
            shell.start(
                "subscribe", "--home", device.home.path, "--bus", f"http://127.0.0.1:{proxies[name].port}", flag
            )
        schedule, first = fleet.parameters.schedule, fleet.period + 3
        time.sleep(schedule.start(first) - 1 - time.time())
        before = {name: proxy.received for name, proxy in proxies.items()}
        time.sleep(_PERIODS * schedule.length)
        assert all(device.home.newest() == first + _PERIODS - 1 for device in devices.values())
        return {name: (proxy.received - before[name]) / _PERIODS for name, proxy in proxies.items()}


def _catch_up(shell: Shell, fleet: Fleet, device: Subscriber, periods: int) -> tuple[float, float, float]:
    """The time and the device's processor time, in P for each period, and the periods for each request."""
    relay = start_relay(shell, fleet)
    wait_for(lambda: http_get(f"{relay.url}/updates/{fleet.parameters.id}/{fleet.period - periods}/0.json")[0] == 200)
    device.use_bus(relay.url)
    unit, start, used = [pairing() for _ in range(100)], time.perf_counter(), time.process_time()
    assert len(device.sync().periods[0]) > periods
    took, used = time.perf_counter() - start, time.process_time() - used
    unit += [pairing() for _ in range(100)]
    requests = sum(served(relay, kind) for kind in ("head", "index", "chunk", "node")) - 2
    all_periods = periods * statistics.median(unit)
    return took / all_periods, used / all_periods, periods / requests


def run(directory: Path) -> str:
    periods, rows = 2160, []
    (directory / "bytes").mkdir()
    sizes = _bytes_in_a_period(directory / "bytes")
    with (
        Shell(directory) as shell,
        closing(Fleet(directory, ago=periods, capacity=2**20, partitions=1, retention="100d")) as fleet,
    ):
        devices = {"whole chunks": fleet.enroll("a"), "--metered": fleet.enroll("b")}
        devices["--metered"].set_metered()
        fleet.clock.now += periods * fleet.length
        fleet.authority.publish(accept_jump=True)
        for name, device in devices.items():
            each, used, per_request = _catch_up(shell, fleet, device, periods)
            rows.append(
                (
                    f"A catch-up with {name}, each period",
                    f"{each:.2f} P ({used:.2f} P of processor time)",
                    "1.5 P",
                    each <= 1.5,
                )
            )
            rows.append(("Its periods for each request", f"{per_request:.0f}", "20", per_request >= 20))
    metered, secret = sizes["metered"], sizes["with a secret"]
    return targets(
        (
            f"Bytes down in a period with --metered ({sizes['plain']:,.0f} without)",
            f"{metered:,.0f}",
            "2,000",
            metered <= 2000,
        ),
        ("The same with a secret that does not change", f"{secret:,.0f}", "2,000", secret <= 2000),
        *rows,
    )
