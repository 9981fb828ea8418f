"""`demo`: a worker, a small fleet of daemons, a secret, a gate, a revocation and a rotation, as real processes."""

import http.client
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import click
from rich.console import Console
from rich.table import Table

from keytide.bus.address import normalize
from keytide.bus.blocking import BlockingBus
from keytide.bus.opening import open_bus
from keytide.cli.console import options
from keytide.cli.tree_picture import draw
from keytide.reporting.errors import KeytideError, NoKeyError
from keytide.schemas.chunk import Chunk
from keytide.schemas.parameters import Parameters
from keytide.schemas.topics import Topics
from keytide.scheme.cores import parallel_map
from keytide.scheme.tree import Tree
from keytide.subscriber import Subscriber

_FLEET = ("pump-1", "pump-2", "valve-3", "meter-4")
_STOLEN = "valve-3"
_KEYTIDE = (sys.executable, "-m", "keytide.cli")
_AUDIENCE = "api.example.org"
_PATIENCE = 25
_SECRET = '[[secret]]\nname = "api-token"\nfrom = "controller"\ngroup = "fleet"\npath = "api-token"\n'


class _Stage:
    """A scratch directory and the processes that run in it."""

    def __init__(self, stack: ExitStack) -> None:
        self.path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="keytide-demo-")))
        self.console = Console(highlight=False, markup=False)
        self._daemons: dict[Path, subprocess.Popen[bytes]] = {}
        stack.callback(self._stop)

    def run(self, *arguments: str, text: str = "", allow: int = 0) -> subprocess.CompletedProcess[str]:
        result = subprocess.run([*_KEYTIDE, *arguments], cwd=self.path, input=text, capture_output=True, text=True)
        if result.returncode not in (0, allow):
            raise KeytideError(f"`keytide {arguments[0]}` failed: {result.stderr.strip().removeprefix('keytide: ')}")
        return result

    def start(self, *arguments: str) -> Path:
        """Gives its log."""
        log = self.path / f"{len(self._daemons)}.log"
        with open(log, "wb") as file:
            self._daemons[log] = subprocess.Popen([*_KEYTIDE, *arguments], cwd=self.path, stdout=file, stderr=file)
        return log

    def echo(self, command: str) -> None:
        self.console.print(f"  $ keytide {command}", style="cyan", soft_wrap=True)

    def heading(self, text: str) -> None:
        self.console.print(f"\n{text}", style="bold")

    def wait_for(self, what: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            for log, process in self._daemons.items():
                if process.poll() is not None:
                    raise KeytideError(f"a process of the demo ended: {log.read_text().strip()}")
            if time.monotonic() > deadline:
                raise KeytideError(f"{what} did not come within {_PATIENCE} s")
            time.sleep(0.05)

    def _stop(self) -> None:
        for process in self._daemons.values():
            process.terminate()
        for process in self._daemons.values():
            try:
                process.wait(3)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def await_period(self, period: int) -> None:
        """Until each daemon has the period's key, or proof that it gets none."""

        def settled(name: str) -> bool:
            if not (self.path / name / "daemon.sock").exists():
                return False
            with Subscriber.open(self.path / name) as subscriber:
                return subscriber.home.is_settled(period)

        self.wait_for(f"the update for period {period}", lambda: all(map(settled, _FLEET)))

    def show_cover(self, bus: str, period: int, leaves: dict[int, str], revoked: list[int]) -> None:
        """The cover is read from the bus, as a device would."""
        parameters = Parameters.load(self.path / "authority/params.pub")
        topic = Topics(parameters).updates
        with closing(BlockingBus(open_bus(bus))) as source:
            chunks = [Chunk.verify(record.value, parameters) for record in source.scan(topic, 0, source.bounds(topic))]
        cover = {node for chunk in chunks if chunk.period == period for node, _ in chunk.nodes}
        self.console.print(draw(Tree(parameters.capacity), cover, leaves, revoked), soft_wrap=True)

    def readers(self, label: str, period: int, *recipient: str) -> set[str]:
        secret, file = f"the secret of {label}", f"{period}{recipient[0]}.age"
        self.run(
            "encrypt", "--params", "authority/params.pub", *recipient, "--period", str(period), "-o", file, text=secret
        )
        outputs = parallel_map(
            lambda name: self.run("decrypt", "--home", name, file, allow=NoKeyError.exit_status).stdout, _FLEET
        )
        return {name for name, output in zip(_FLEET, outputs, strict=True) if output == secret}


class _Gate:
    def __init__(self, stage: _Stage) -> None:
        self._stage = stage
        stage.echo("enroll --authority authority gate --group keytide:gates -o gate.key")
        stage.run("enroll", "--authority", "authority", "gate", "--group", "keytide:gates", "-o", "gate.key")
        Subscriber.create(stage.path / "gate", stage.path / "gate.key").close()
        # With so long a --max-age, no token here ends by its period. Only the notice can turn one away.
        stage.echo(f"gate --home gate --audience {_AUDIENCE} --max-age 1h &")
        self._log = stage.start("gate", "--home", "gate", "--audience", _AUDIENCE, "--max-age", "1h", "--listen", "0")
        self._tokens: dict[str, str] = {}

    def _port(self) -> int:
        found = re.search(r"listening on http://127.0.0.1:(\d+)\n", self._log.read_text())
        return int(found[1]) if found else 0

    def _status(self, name: str) -> int:
        with closing(http.client.HTTPConnection("127.0.0.1", self._port(), timeout=_PATIENCE)) as connection:
            connection.request("GET", "/check", headers={"Authorization": f"Bearer {self._tokens[name]}"})
            return connection.getresponse().status

    def let_everyone_in(self) -> None:
        for name in _FLEET:
            with Subscriber.open(self._stage.path / name) as device:
                self._tokens[name] = device.signer().token(_AUDIENCE)
        self._stage.wait_for("the gate", lambda: bool(self._port()) and all(self._status(n) == 200 for n in _FLEET))

    def show_who_passes_now(self) -> None:
        self._stage.wait_for(f"the gate's refusal of {_STOLEN}", lambda: self._status(_STOLEN) == 401)
        passing = {name for name in _FLEET if self._status(name) == 200}
        table = Table("At the gate", *_FLEET)
        table.add_row("before", *("passes" for _ in _FLEET))
        table.add_row("now", *("passes" if name in passing else "turned away" for name in _FLEET))
        self._stage.console.print(table)
        if wrong := sorted(passing ^ (set(_FLEET) - {_STOLEN})):
            raise KeytideError(f"the gate's answer is wrong for {', '.join(wrong)}")


class _Secret:
    def __init__(self, stage: _Stage) -> None:
        self._stage = stage
        self._before: dict[str, str] = {}
        stage.echo("enroll --authority authority controller -o controller.key")
        stage.run("enroll", "--authority", "authority", "controller", "-o", "controller.key")
        Subscriber.create(stage.path / "controller", stage.path / "controller.key").close()
        for name in _FLEET:
            (stage.path / name).mkdir(mode=0o700)
            (stage.path / name / "keytide.toml").touch(mode=0o600)
            (stage.path / name / "keytide.toml").write_text(_SECRET)

    def _set(self, *more: str) -> None:
        command = ("secret", "set", "--home", "controller", "api-token", "--to-group", "fleet", "--random", "16", *more)
        self._stage.echo(" ".join(command))
        self._stage.run(*command)

    def _files(self) -> dict[str, str]:
        paths = {name: self._stage.path / name / "api-token" for name in _FLEET}
        return {name: path.read_text() for name, path in paths.items() if path.exists()}

    def give_to_everyone(self) -> None:
        self._set("--now")
        self._stage.wait_for("the secret", lambda: len(self._files()) == len(_FLEET))
        self._before = self._files()

    def change(self) -> None:
        self._set()

    def show_who_has_the_new_value(self) -> None:
        live = set(_FLEET) - {_STOLEN}
        self._stage.wait_for("the new value", lambda: all(self._files()[name] != self._before[name] for name in live))
        newest, files = self._stage.run("secret", "get", "--home", "controller", "api-token").stdout, self._files()
        table = Table("The file api-token", *_FLEET)
        table.add_row("before", *(self._before[name][:8] + "…" for name in _FLEET))
        table.add_row("now", *(files[name][:8] + "…" for name in _FLEET))
        self._stage.console.print(table)
        if wrong := sorted({name for name in _FLEET if files[name] == newest} ^ live):
            raise KeytideError(f"the secret is wrong on {', '.join(wrong)}")


def _play(stage: _Stage, bus: str, scheme: str) -> None:
    stage.heading(
        "1. An authority enrols four devices. A worker, four daemons and a gate start, and a secret goes out."
    )
    stage.echo("init authority --capacity 8 --period-length 2s")
    shape = ("--capacity", "8", "--partitions", "1", "--period-length", "2s", "--scheme", scheme, "--retention", "1h")
    stage.run("init", "authority", "--bus", bus, *shape)
    stage.echo("serve --authority authority &")
    stage.start("serve", "--authority", "authority")
    stage.echo("enroll --authority authority --from fleet.txt --group fleet --out-dir keys")
    (stage.path / "fleet.txt").write_text("\n".join(_FLEET))
    stage.run("enroll", "--authority", "authority", "--from", "fleet.txt", "--group", "fleet", "--out-dir", "keys")
    secret = _Secret(stage)
    stage.echo("subscribe --home NAME --key keys/NAME.key &")
    for name in _FLEET:
        stage.start("subscribe", "--home", name, "--key", f"keys/{name}.key")
    gate = _Gate(stage)
    leaves = {
        row["leaf"]: row["name"] for row in json.loads(stage.run("list", "--authority", "authority", "--json").stdout)
    }
    before = Parameters.load(stage.path / "authority/params.pub").schedule.period_at(time.time())
    stage.await_period(before)
    stage.echo(f"token --home NAME --audience {_AUDIENCE}")
    gate.let_everyone_in()
    secret.give_to_everyone()

    stage.heading("2. With no one revoked, an update is one node (●): the root.")
    stage.show_cover(bus, before, leaves, [])

    stage.heading(
        f"3. {_STOLEN} is stolen. The gate refuses it at once, and the next update holds no node of its path (×)."
    )
    stage.echo(f"revoke --authority authority {_STOLEN}")
    revocation = json.loads(stage.run("revoke", "--authority", "authority", _STOLEN, "--json").stdout)
    gate.show_who_passes_now()
    secret.change()
    after = revocation["effective_period"]
    stage.await_period(after)
    stage.show_cover(bus, after, leaves, [revocation["holders"][0]["leaf"]])

    stage.heading("4. A sender encrypts with the public file alone. Who can read what?")
    stage.echo("encrypt --params authority/params.pub --to-group fleet")
    cases = [
        ("the fleet, before", before, ("--to-group", "fleet"), set(_FLEET)),
        (f"{_STOLEN}, before", before, ("--to", _STOLEN), {_STOLEN}),
        ("the fleet, after", after, ("--to-group", "fleet"), set(_FLEET) - {_STOLEN}),
        (f"{_STOLEN}, after", after, ("--to", _STOLEN), set()),
    ]
    _check(stage, cases)

    stage.heading("5. The secret was changed just after the revocation. Only the live devices have the new value.")
    secret.show_who_has_the_new_value()

    stage.heading("6. A rotation: a new master key and an empty tree. The devices take their new keys by themselves.")
    stage.echo("rotate --authority authority")
    first = json.loads(stage.run("rotate", "--authority", "authority", "--json").stdout)["first_period"]
    stage.await_period(first)
    _check(stage, [("the fleet, in generation 2", first, ("--to-group", "fleet"), set[str](_FLEET) - {_STOLEN})])
    stage.console.print(f"All as it should be: {_STOLEN} is shut out, and no other device was touched.", style="green")


def _check(stage: _Stage, cases: list[tuple[str, int, tuple[str, str], set[str]]]) -> None:
    """Each case is a label, a period, a recipient, and who should be able to read it."""
    table, wrong = Table("Encrypted to", *_FLEET), []
    for label, period, recipient, expected in cases:
        readers = stage.readers(label, period, *recipient)
        table.add_row(label, *("reads" if name in readers else "-" for name in _FLEET))
        wrong += [f"{name} on the file to {label}" for name in sorted(readers ^ expected)]
    stage.console.print(table)
    if wrong:
        raise KeytideError(f"the outcome is wrong for {'; '.join(wrong)}")


@click.command()
@options.bus(required=False)
@click.option("--scheme", type=click.Choice(["sxdh", "dlin"]), default="sxdh", help="Default: sxdh.")
def demo(bus: str | None, scheme: str) -> None:
    """Run a small fleet, revoke a device, and see what it can no longer read, get or pass."""
    with ExitStack() as stack:
        stage = _Stage(stack)
        _play(stage, normalize(bus or stage.path / "bus.db"), scheme)
