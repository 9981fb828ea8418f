"""`keytide gate` under load from wrk, at rest and in a flood."""

import http.client
import re
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path

from benchmarks.measure import aim, interleave, megabytes, ratio, table, targets
from keytide.network.listener import raise_descriptor_limit
from keytide.proofs import Checker
from keytide.schemas.errors import ProofError
from keytide.schemas.proofs.token import Token, to_header
from keytide.subscriber import Signer, Subscriber
from tests.harness.fleet import Fleet
from tests.harness.processes import Daemon, Shell, http_get, wait_for
from tests.harness.proofs import AUDIENCE
from tests.harness.servers import free_port

HERE = Path(__file__).parent
_FEW, _MANY = 32, 1000
"""Connections. The many are more than the proofs that a gate on two cores lets wait."""
_DIGITS = 12
"""Of the number that tokens.lua puts into a token."""
_NEW_TOKENS = 4
"""A second."""
_SLACK = 4
"""Descriptors that a gate may open or close for its own ends."""
_A_DEVICE, _THE_FLOOD = "192.0.2.1", "127.0.0.1"
"""The addresses that the gate counts them for."""


def start_gate(shell: Shell, door: Subscriber) -> Daemon:
    gate = shell.start("gate", "--home", door.home.path, "--audience", AUDIENCE, "--listen", 0)
    wait_for(lambda: http_get(gate.url + "/readyz")[0] == 200)
    return gate


def connect(url: str) -> closing[http.client.HTTPConnection]:
    return closing(http.client.HTTPConnection(url.removeprefix("http://"), timeout=120))


def ask(connection: http.client.HTTPConnection, token: str, client: str = _A_DEVICE) -> int:
    connection.request("GET", "/check", headers={"Authorization": f"Bearer {token}", "X-Forwarded-For": client})
    with connection.getresponse() as response:
        response.read()
        return response.status


class _Wrk(subprocess.Popen[str]):
    """Each connection sends its next request as soon as it has an answer."""

    def __init__(self, url: str, connections: int, seconds: int, *token: object) -> None:
        options = ("-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "120s", "-s", HERE / "tokens.lua")
        super().__init__(
            list(map(str, ("wrk", *options, url + "/check", "--", *token))), stdout=subprocess.PIPE, text=True
        )

    def rate(self, *, passing: bool) -> float:
        """Answers a second. All of them must have passed, or none."""
        report = self.communicate()[0]
        answers, refusals, broken, microseconds = map(int, report.splitlines()[-1].split())
        assert not broken and refusals == (0 if passing else answers), report
        return answers / microseconds * 1e6


@contextmanager
def _running(directory: Path) -> Iterator[tuple[Fleet, Shell, Daemon, Signer]]:
    raise_descriptor_limit()
    with Shell(directory) as shell, closing(Fleet(directory, clock=time.time, period_length=30 * 86400)) as fleet:
        door, device, _ = fleet.enroll("gate", groups="keytide:gates"), fleet.enroll("pump-7"), fleet.enroll("gone")
        fleet.authority.publish()
        fleet.authority.revoke("gone")
        yield fleet, shell, start_gate(shell, door), device.signer()


def known(directory: Path) -> str:
    with _running(directory) as (_, shell, gate, signer):
        token, port = signer.token(AUDIENCE, expires="1h"), free_port()
        shell.spawn(sys.executable, "-u", HERE / "empty_handler.py", port).expect("Running on")

        def rate(url: str) -> float:
            return _Wrk(url, _FEW, 1, token).rate(passing=True)

        timers = {"gate": partial(rate, gate.url), "empty": partial(rate, f"http://127.0.0.1:{port}")}
        interleave(timers, 1)
        samples = interleave(timers, 11)
    share, (ours, empty) = ratio(samples, "gate", "empty"), map(statistics.median, samples.values())
    what = f"Answers to a token that it knows, against an empty handler ({ours:,.0f} and {empty:,.0f} a second)"
    return targets((what, f"{share:.2f}×", "0.7×", share >= 0.7))


def _around_the_challenge(text: str, checker: Checker) -> tuple[str, str]:
    """With any digits between these two, a token is well formed, timely and false, which only its last hash shows."""
    token = Token.from_text(text)
    other = replace(token.proof, challenge=bytes(byte ^ 0xFF for byte in token.proof.challenge))
    pairs = zip(text, to_header(replace(token, encoded_proof=other.encode())), strict=True)
    place = [a == b for a, b in pairs].index(False) + 1
    start, end = text[:place], text[place + _DIGITS :]
    try:
        checker.check_token(start + "0" * _DIGITS + end, audience=AUDIENCE)
    except ProofError as error:
        assert "does not hold" in str(error), error
        return start, end
    raise AssertionError


@dataclass
class _Side:
    """One side of a comparison, and what its rounds have shown beside the known token's rate."""

    connections: int
    flood: tuple[str, str] | None = None
    flood_rates: list[float] = field(default_factory=list)
    waits: list[float] = field(default_factory=list)
    turned_away: int = 0

    def cells(self) -> tuple[str, str, str]:
        waits = self.waits
        return (
            f"{statistics.median(self.flood_rates):,.0f}" if self.flood else "",
            f"{statistics.median(waits) * 1000:,.0f} ms, {max(waits) * 1000:,.0f} ms" if waits else "none passed",
            f"{self.turned_away} of {self.turned_away + len(waits)}",
        )


def _wait_to_pass(connection: http.client.HTTPConnection, token: str, delay: float = 0) -> float | None:
    """None if the gate is too busy for it."""
    time.sleep(delay)
    start, status = time.perf_counter(), ask(connection, token)
    assert status in (200, 503), status
    return time.perf_counter() - start if status == 200 else None


def _answers(connection: http.client.HTTPConnection) -> tuple[float, float, float]:
    """The time, how many requests the gate has let pass by then, and how many not."""
    connection.request("GET", "/metrics")
    found = re.findall(r'gate_answers_total{outcome="(\w+)"} (\S+)', connection.getresponse().read().decode())
    counts = {outcome: float(number) for outcome, number in found}
    return time.perf_counter(), counts.pop("passed"), sum(counts.values())


class _Rounds:
    """The rates are from the gate's counters, once it has accepted every connection, which takes long in a flood."""

    def __init__(self, gate: Daemon, signer: Signer) -> None:
        self._url, self._signer, self._numbers = gate.url, signer, count(0, 10**8)
        self._descriptors = Path(f"/proc/{gate.pid}/fd")
        self.token = signer.token(AUDIENCE, expires="1h")

    def _held(self) -> int:
        return len(list(self._descriptors.iterdir()))

    @contextmanager
    def _connection(self) -> Iterator[http.client.HTTPConnection]:
        with connect(self._url) as connection:
            assert ask(connection, self.token) == 200
            yield connection

    @contextmanager
    def _load(self, connections: int, *token: object, passing: bool) -> Iterator[None]:
        before = self._held()
        with _Wrk(self._url, connections, 300, *token) as wrk:
            try:
                wait_for(lambda: self._held() >= before + connections - _SLACK)
                yield
            finally:
                wrk.send_signal(signal.SIGINT)
            wrk.rate(passing=passing)
        wait_for(lambda: self._held() <= before + _SLACK)

    def rate(self, side: _Side) -> float:
        """The load lasts until each new token has its answer."""
        seconds = 1 if side.connections == _FEW else 2
        tokens = [self._signer.token(AUDIENCE) for _ in range(_NEW_TOKENS * seconds)]
        with ExitStack() as stack:
            counters, *devices = (stack.enter_context(self._connection()) for _ in range(1 + len(tokens)))
            stack.enter_context(self._load(side.connections, self.token, passing=True))
            if side.flood:
                start, end = side.flood
                stack.enter_context(self._load(side.connections, start, next(self._numbers), end, passing=False))
            pool, first = stack.enter_context(ThreadPoolExecutor(len(tokens))), _answers(counters)
            asked = pool.map(_wait_to_pass, devices, tokens, count(0.1, 1 / _NEW_TOKENS))
            time.sleep(seconds)
            took, passed, refused = (b - a for a, b in zip(first, _answers(counters), strict=True))
            waits = list(asked)
        with self._connection() as connection:  # This one is behind all that the flood has left.
            wait_for(lambda: ask(connection, self._signer.token(AUDIENCE), _THE_FLOOD) == 200)
        side.flood_rates.append(refused / took)
        side.waits += filter(None, waits)
        side.turned_away += waits.count(None)
        return passed / took


def flood(directory: Path) -> str:
    rows = []
    with _running(directory) as (fleet, _, gate, signer):
        rounds = _Rounds(gate, signer)
        false = start, end = _around_the_challenge(rounds.token, Checker.load(fleet.params))
        sizes = [megabytes(gate.pid, "VmRSS")]
        for connections, floods, times in (
            (_FEW, {"False tokens": false, "Malformed tokens": (start, end[:-8])}, 5),
            (_MANY, {"False tokens": false}, 4),
        ):
            sides = {name: _Side(connections, tokens) for name, tokens in ({"At rest": None} | floods).items()}
            timers, samples = {name: partial(rounds.rate, side) for name, side in sides.items()}, {}
            for _ in range(times):
                for name, rates in interleave(timers, 1).items():
                    samples.setdefault(name, []).extend(rates)
                sizes.append(megabytes(gate.pid, "VmRSS"))
            for name, side in sides.items():
                label, kept = f"{name}, {connections:,} connections", ratio(samples, name, "At rest")
                if side.flood:
                    aim(f"Known tokens' rate. {label}", f"{kept:.2f}×", "0.5×", kept >= 0.5)
                rate = f"{statistics.median(samples[name]):,.0f}" + (f", {kept:.2f}×" if side.flood else "")
                rows.append((label, rate, *side.cells()))
    header = ("", "Known, a second", "The flood, a second", "A new token's wait: median, worst", "New tokens given 503")
    before, halfway, after = sizes[0], sizes[-3], sizes[-1]
    what = "Resident: before any load, after two of the four largest floods, and after all"
    memory = (what, f"{before:.0f} MB, {halfway:.0f} MB and {after:.0f} MB", "no growth", after <= 1.05 * halfway)
    return f"{table(header, rows)}\n\n{targets(memory)}"
