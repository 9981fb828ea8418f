"""`make chat`: starts an authority, its worker, a relay and the chat's web application on loopback."""

import argparse
import secrets
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from keytide.authority import Authority, Operator
from keytide.schemas.errors import KeytideError
from keytide.sender import SigningKey

from .application import GROUP, SCRIPTS, Application, Users, make_server

NAMES = ("crew-1", "crew-2", "crew-3")
PLACES = ("--params", "authority/params.pub", "--bus", "authority/bus.db")
ACCEPTING = ("--accept-messages", "--members-of", GROUP, "--accept-commands")


class Service:
    """A `keytide` command that runs until the stack closes."""

    def __init__(self, stack: ExitStack, directory: Path, *arguments: str) -> None:
        self._name, self._log = arguments[0], directory / f"{arguments[0]}.log"
        with self._log.open("wb") as log:
            command = [sys.executable, "-m", "keytide.cli", *arguments]
            # In a session of its own, so that Ctrl-C reaches only us, and we stop it.
            self._process = subprocess.Popen(command, cwd=directory, stdout=log, stderr=log, start_new_session=True)
        stack.enter_context(self._process)
        stack.callback(self._process.terminate)

    def check(self) -> None:
        if self._process.poll() is not None:
            raise SystemExit(f"`keytide {self._name}` has stopped:\n{self._log.read_text()}")


def start_relay(stack: ExitStack, directory: Path) -> tuple[Service, str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    relay = Service(stack, directory, "relay", *PLACES, "--listen", address, *ACCEPTING)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while True:
        relay.check()
        with suppress(OSError), direct.open(f"http://{address}/head.json"):
            return relay, f"http://{address}"
        time.sleep(0.1)


def create_authority(directory: Path, period_length: str) -> SigningKey:
    """Returns the web application's operator key, which can touch no name but the crew's."""
    key = SigningKey.generate()
    with Authority.create(
        directory / "authority", capacity=1024, period_length=period_length, mailboxes=4
    ) as authority:
        authority.add_operator("chat", key.public, names="crew-*", groups=GROUP, uses=200)
        authority.enroll("dispatch", directory / "dispatch.key", groups=GROUP)
    return key


def start_server(stack: ExitStack, application: Application) -> str:
    server = stack.enter_context(make_server(application))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    stack.callback(server.shutdown)
    return f"http://127.0.0.1:{server.server_port}/"


def print_guide(directory: Path, relay: str, page: str, passwords: Mapping[str, str], link: str) -> None:
    print(f"Open {page} and sign in. For a second person, use a private window or another browser.\n")
    for name, password in passwords.items():
        print(f"  {name}  password {password}")
    print(f"""
Or open this link there. It lets one device in as {NAMES[-1]}, with no password:

  {link}

From another terminal:

  . {shlex.quote(str(Path(sys.executable).with_name("activate")))} && cd {shlex.quote(str(directory))}
  keytide subscribe --home dispatch --key dispatch.key --bus {relay} --once
  echo hello | keytide send --home dispatch --to-group {GROUP}
  keytide list --authority authority
  keytide revoke --authority authority crew-2

Ctrl-C stops it all, and removes the authority.""")
    sys.stdout.flush()


def run(stack: ExitStack, period_length: str) -> None:
    directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="keytide-chat-")))
    operator_key = create_authority(directory, period_length)
    worker = Service(stack, directory, "serve", "--authority", "authority")
    relay, relay_url = start_relay(stack, directory)

    operator = stack.enter_context(Operator(directory / "authority/params.pub", relay_url, operator_key))
    passwords = {name: secrets.token_hex(6) for name in NAMES}
    application = Application(operator, relay_url, Users(passwords))
    page = start_server(stack, application)
    print_guide(directory, relay_url, page, passwords, f"{page}#{application.ticket_for(NAMES[-1], expires='1d')}")
    while True:
        worker.check()
        relay.check()
        time.sleep(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--period-length", default="10s", help="a revocation takes effect with the next period")
    arguments = parser.parse_args()
    if not (SCRIPTS / "worker.js").exists():
        raise SystemExit("the page is not built; run `make chat`")
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), ExitStack() as stack:
            run(stack, arguments.period_length)
    except KeytideError as error:
        raise SystemExit(str(error)) from None


if __name__ == "__main__":
    main()
