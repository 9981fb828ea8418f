"""The search for a hidden period. A foreign file is rejected, so every period is tried with every recipient."""

import statistics
import time
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks.measure import aim, cpu_seconds, on_cores, pairing, run_measured, table, targets
from keytide.schemas.errors import NoKeyError
from keytide.schemas.mail.message import Message
from keytide.scheme.cores import core_count, parallel_map
from keytide.subscriber import Subscriber
from keytide.subscriber.home.stored_updates import UpdateNode
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.opening.search import Search
from tests.clients.node import start_node, stop_node, subscriber_for
from tests.harness.fleet import Fleet, relay_for
from tests.harness.processes import BIN

MONTH, TEN_MONTHS = 721, 7210
_UNDER_NODE = 100
_SETTINGS = {"capacity": 2**20, "partitions": 1, "retention": "400d"}
_CASES = (
    # The groups, the stanzas, and the target under SXDH.
    ("A name and two groups", 2, 1, 4.5),
    ("A name and 16 groups", 16, 1, 10),
    ("A name and two groups, and a file for two others", 2, 2, None),
)


def _groups(count: int) -> list[str]:
    return [f"group-{number}" for number in range(count)]


def _device(directory: Path, scheme: str, periods: int, groups: int, stack: ExitStack) -> tuple[Fleet, Subscriber]:
    """The updates go straight into its home, which is far quicker than publishing and fetching them."""
    fleet = stack.enter_context(closing(Fleet(directory, ago=periods - 1, scheme=scheme, **_SETTINGS)))
    device, master = fleet.enroll("a", groups=_groups(groups)), fleet.authority.master
    slot, (root,) = device.home.current.slot, master.tree.cover([])

    def update(period: int) -> UpdateNode:
        return UpdateNode(period, slot, root, master.key.update_nodes(period, [root])[root])

    device.home.store(list(parallel_map(update, range(fleet.period, fleet.period + periods))))
    assert device.decrypt(fleet.sender.encrypt(b"x", to="a", period=fleet.period + periods - 9)) == b"x"
    return fleet, device


def _cpu_seconds_of_a_pairing() -> float:
    start = time.thread_time()
    pairing()
    return time.thread_time() - start


def _cost_of_a_period(fleet: Fleet, device: Subscriber, stanzas: int) -> float:
    """In P, from a keyring that has nothing ready. The pairings are timed between the periods."""
    messages = [Message.decode(fleet.sender.encrypt(b"x", to="b")) for _ in range(stanzas)]
    units: list[float] = []

    def time_a_pairing(done: int, _: int) -> None:
        if done % 4 == 0:
            units.append(_cpu_seconds_of_a_pairing())

    with on_cores(1):
        start = time.thread_time()
        try:
            Keyring(device.home).open(messages, Search(progress=time_a_pairing), time.time())
        except NoKeyError:
            return (time.thread_time() - start - sum(units)) / MONTH / statistics.mean(units)
    raise AssertionError


def _cost_under_node(directory: Path, groups: int) -> float:
    """The same for the TypeScript client, which finds a message of the oldest period."""
    with ExitStack() as stack, on_cores(1):
        fleet = stack.enter_context(closing(Fleet(directory, ago=_UNDER_NODE - 1, **_SETTINGS)))
        fleet.enroll("a", groups=_groups(groups))
        message = fleet.sender.encrypt(b"x", to="a")
        fleet.clock.now += (_UNDER_NODE - 1) * fleet.length
        fleet.authority.publish(accept_jump=True)
        node = start_node()
        stack.callback(stop_node, node)
        with relay_for(fleet) as relay:
            theirs = subscriber_for(node, (directory / "0.key").read_text(), relay)
            theirs.sync()
        units = [_cpu_seconds_of_a_pairing() for _ in range(100)]
        start = cpu_seconds(node.process.pid)
        assert theirs.decrypt(message) == b"x"
        took = cpu_seconds(node.process.pid) - start
        units += [_cpu_seconds_of_a_pairing() for _ in range(100)]
    return took / _UNDER_NODE / statistics.mean(units)


def _costs(directory: Path, stack: ExitStack) -> str:
    rows = []
    devices = {
        (scheme, groups): _device(directory / f"{scheme}-{groups}", scheme, MONTH, groups, stack)
        for scheme in ("sxdh", "dlin")
        for groups in (2, 16)
    }
    for name, groups, stanzas, target in _CASES:
        sxdh, dlin = (_cost_of_a_period(*devices[scheme, groups], stanzas) for scheme in ("sxdh", "dlin"))
        node = f"{_cost_under_node(directory / f'node-{groups}', groups):.0f} P" if stanzas == 1 else ""
        if target:
            aim(f"{name}, each period", f"{sxdh:.1f} P", f"{target} P", sxdh <= target)
        rows.append((name, f"{sxdh:.1f} P", f"{dlin:.1f} P", node))
    return table(("Each period, on one core", "SXDH", "DLIN", "TypeScript, SXDH"), rows)


def _commands(directory: Path, stack: ExitStack) -> str:
    homes = {}
    for periods in (MONTH, TEN_MONTHS):
        fleet, device = _device(directory / str(periods), "sxdh", periods, 2, stack)
        (fleet.path / "foreign").write_bytes(fleet.sender.encrypt(b"x", to="b"))
        homes[periods] = device.home.path
        device.close()  # So that the command finds the database as a daemon that has ended leaves it.

    def reject(periods: int, cores: int) -> tuple[float, float]:
        command = (BIN / "keytide", "decrypt", "--home", homes[periods], "foreign")
        with on_cores(cores):
            return run_measured(*command, cwd=homes[periods].parent, status=3)

    cores = core_count()
    (alone, _), (short, small), (long, large) = reject(MONTH, 1), reject(MONTH, cores), reject(TEN_MONTHS, cores)
    times = f"{short:.1f} s and {long:.1f} s: {long / short:.1f}×"
    peaks = f"{small:.1f} MB and {large:.1f} MB: {large / small:.2f}×"
    speed = alone / short
    return targets(
        ("Time with 721 and with 7,210 periods", times, "in proportion", long <= 11 * short),
        ("Peak memory with each", peaks, "1.05×", large <= 1.05 * small),
        (f"721 periods on {cores} cores against one, with start-up", f"{speed:.2f}×", "1.7×", speed >= 1.7),
    )


def run(directory: Path) -> str:
    with ExitStack() as stack:
        return f"{_costs(directory, stack)}\n\n{_commands(directory, stack)}"
