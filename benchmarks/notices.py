"""How soon a gate hears of a revocation, and what telling it costs. A Faust worker runs on real Kafka and Redis."""

import random
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import count, islice
from pathlib import Path

from benchmarks.gates import ask, connect, start_gate
from benchmarks.measure import aim, fill, interleave, ratio, seconds, table, targets
from keytide.authority import Operator
from keytide.network.listener import raise_descriptor_limit
from keytide.schemas.codec.ed25519 import SigningKey
from tests.harness.fleet import Fleet
from tests.harness.processes import Shell, metric, wait_for
from tests.harness.proofs import AUDIENCE
from tests.harness.relays import start_relay
from tests.harness.servers import Kafka, Redis

_REVOCATIONS = 200
_EVERY = 0.157
"""Seconds. It divides no period, so the revocations fall on all parts of one."""
_TOKENS_AHEAD, _POLL = 6, 0.005


@contextmanager
def _authority(directory: Path, kafka: Kafka, period_length: int) -> Iterator[tuple[Fleet, Shell]]:
    with Redis(directory) as redis, Shell(directory) as shell:
        settings = {"bus": kafka.url, "registry": redis.url, "capacity": 2**20, "partitions": 8}
        with closing(Fleet(directory, clock=time.time, period_length=period_length, **settings)) as fleet:
            yield fleet, shell


def _serve(fleet: Fleet, shell: Shell) -> None:
    shell.start("serve", "--authority", "authority").expect("now the leader(.|\n)*published")
    wait_for(lambda: not fleet.authority.publisher.progress().backlog)


def _delays(fleet: Fleet, shell: Shell) -> list[float]:
    """A revocation does not wait for the refusal of the one before, or a stall would count only once."""
    door = fleet.enroll("gate", groups="keytide:gates")
    devices = {name: fleet.enroll(name) for name in (f"device-{number}" for number in range(_REVOCATIONS))}
    _serve(fleet, shell)
    relay = start_relay(shell, fleet).url
    for each in (door, *devices.values()):
        each.use_bus(relay)
    gate, names = start_gate(shell, door), list(devices)
    url = gate.url

    def passing_token(name: str) -> str:
        token = devices[name].signer().token(AUDIENCE)
        with connect(url) as connection:
            assert ask(connection, token) == 200
        return token

    def delay(token: str, answered: float) -> float:
        with connect(url) as connection:
            wait_for(lambda: ask(connection, token) == 401, interval=_POLL)
        return time.perf_counter() - answered

    with ThreadPoolExecutor(64) as pool:
        tokens, delays = [pool.submit(passing_token, name) for name in names[:_TOKENS_AHEAD]], []
        for number, (name, due) in enumerate(zip(names, count(time.monotonic() + 0.5, _EVERY))):
            token = tokens[number].result()
            time.sleep(max(0, due - time.monotonic()))
            fleet.authority.revoke(name)
            delays.append(pool.submit(delay, token, time.perf_counter()))
            tokens += [pool.submit(passing_token, later) for later in names[len(tokens) : len(tokens) + 1]]
    by_notice = metric(gate, 'gate_answers_total{outcome="revoked"}')
    assert by_notice == _REVOCATIONS, f"only {by_notice} were refused on a notice, and the rest for their age"
    return sorted(each.result() for each in delays)


def refusal(directory: Path) -> str:
    raise_descriptor_limit()
    rows = []
    with Kafka(directory) as kafka:
        for label, length in (("Periods of an hour", 3600), ("Periods of 3 s", 3)):
            with _authority(directory / str(length), kafka, length) as (fleet, shell):
                delays = _delays(fleet, shell)
            figures = (statistics.median(delays), delays[int(len(delays) * 0.99) - 1], delays[-1])
            aim(f"{label}, 99th percentile", f"{figures[1] * 1000:,.0f} ms", "1,000 ms", figures[1] < 1)
            rows.append((label, *(f"{figure * 1000:,.0f} ms" for figure in figures)))
    header = (f"From `revoke`'s answer to the first 401, {_REVOCATIONS} times", "Median", "99th percentile", "Worst")
    return table(header, rows)


def _revoke(operator: Operator, names: Iterator[str], number: int) -> float:
    batch, receipts = list(islice(names, number)), []
    took = seconds(lambda: receipts.extend(operator.revoke(batch)))
    assert len(receipts) == number and not any(receipt.refusal for receipt in receipts)
    return took


def cost(directory: Path) -> str:
    total, rounds, holders, key, timers = 10_000, 10, 100_000, SigningKey.generate(), {}
    with Kafka(directory) as kafka, ExitStack() as stack:
        for side, groups in (("without", ()), ("with", "keytide:gates")):
            fleet, shell = stack.enter_context(_authority(directory / side, kafka, 30 * 86400))
            fill(fleet, holders)
            door = fleet.enroll("gate", groups=groups)
            fleet.authority.add_operator("inventory", key.public)
            _serve(fleet, shell)
            operator = stack.enter_context(Operator(fleet.params, fleet.bus_url, key))
            names = map(str, random.Random(0).sample(range(holders), total))
            timers[side] = partial(_revoke, operator, names, total // rounds)
        samples = interleave(timers, rounds)
        assert metric(start_gate(shell, door), "gate_revoked_names") == total
    factor, (without, with_notices) = ratio(samples, "with", "without"), map(sum, samples.values())
    what = f"10,000 revocations with notices, against without ({with_notices:.1f} s and {without:.1f} s)"
    return targets((what, f"{factor:.2f}×", "1.3×", factor <= 1.3))
