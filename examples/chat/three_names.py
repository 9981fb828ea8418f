"""Runs three chat terminals, types into them, and revokes one. With --relay they talk over HTTP."""

import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

from keytide.authority import Authority
from keytide.sender import SigningKey
from keytide.subscriber import Subscriber

NAMES = ("dispatch", "crew-1", "crew-2")


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def wait_until_ready(relay: str) -> None:
    for _ in range(600):
        with suppress(OSError), urllib.request.urlopen(f"{relay}/readyz"):
            return
        time.sleep(0.1)
    raise SystemExit("the relay has not started")


def main(directory: Path, stack: ExitStack, *, through_a_relay: bool) -> None:
    authority = stack.enter_context(Authority.create(directory / "authority", period_length="2s"))
    keys = {name: SigningKey.generate() for name in NAMES}
    (directory / "roster").write_text("".join(f"{name} {key.public}\n" for name, key in keys.items()))

    def start(*arguments: object) -> "subprocess.Popen[str]":
        command, pipe = [sys.executable, *map(str, arguments)], subprocess.PIPE
        process = subprocess.Popen(
            command, cwd=directory, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True
        )
        stack.enter_context(process)
        stack.callback(process.terminate)
        return process

    start("-m", "keytide.cli", "serve", "--authority", "authority")
    bus, terminals = authority.bus_address, {}
    if through_a_relay:
        address, source = free_address(), ("--params", "authority/params.pub", "--bus", bus)
        start("-m", "keytide.cli", "relay", *source, "--listen", address, "--accept-messages")
        wait_until_ready(bus := f"http://{address}")
    for name, key in keys.items():
        key.save(directory / f"{name}.sign")
        authority.enroll(name, directory / f"{name}.key", groups="room")
        Subscriber.create(directory / name, directory / f"{name}.key", bus=bus).close()
        terminals[name] = start(Path(__file__).resolve().with_name("chat.py"), name, f"{name}.sign", "roster")

    def say(speaker: str, line: str, *listeners: str) -> None:
        print(f"{speaker} types: {line}")
        print(line, file=terminals[speaker].stdin, flush=True)
        for name in listeners:
            print(f"  {name} sees: {next(terminals[name].stdout or iter(())).strip()}")

    say("dispatch", "morning, all", *NAMES)
    say("crew-1", "@dispatch crew-2 has lost its phone", "dispatch")
    period = authority.revoke("crew-2").effective_period
    print(f"crew-2 is revoked from period {period}")
    time.sleep(max(0, authority.parameters.schedule.start(period) - time.time()))
    say("dispatch", "the new gate code is 4711", *NAMES)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as running:
        main(Path(scratch), running, through_a_relay="--relay" in sys.argv)
