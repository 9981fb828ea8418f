"""`make chat`: starts an authority, its worker and a relay on loopback, and serves a chat page for three names."""

import argparse
import json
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
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

from keytide.authority import Authority
from keytide.schemas.errors import KeytideError
from keytide.sender import SigningKey

NAMES = ("dispatch", "crew-1", "crew-2")
GROUP = "room"
PAGE = Path(__file__).resolve().with_name("page")
BUNDLE = PAGE.parents[2] / "build/web_chat/chat.js"
PLACES = ("--params", "authority/params.pub", "--bus", "authority/bus.db")


class File(NamedTuple):
    content_type: str
    body: bytes


def as_json(**fields: object) -> File:
    return File("application/json", json.dumps(fields).encode())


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
    relay = Service(stack, directory, "relay", *PLACES, "--listen", address, "--accept-messages")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while True:
        relay.check()
        with suppress(OSError), direct.open(f"http://{address}/head.json"):
            return relay, f"http://{address}"
        time.sleep(0.1)


def serve_files(stack: ExitStack, files: Mapping[str, File], relay: str) -> str:
    policy = (
        "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; style-src 'self'; img-src data:; "
        f"connect-src 'self' {relay}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            file = files.get(self.path.partition("?")[0])
            if file is None:
                self.send_error(404)
                return
            self.send_response(200)
            self.send_header("Content-Type", f"{file.content_type}; charset=utf-8")
            self.send_header("Content-Security-Policy", policy)
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(file.body)

        def log_message(self, format: str, *arguments: object) -> None:
            """An invitation's address is a secret, so no request is logged."""

    server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    stack.callback(server.shutdown)
    return f"http://127.0.0.1:{server.server_port}"


def print_guide(directory: Path, relay: str, links: Mapping[str, str]) -> None:
    print("Open each link in a tab of its own. Whoever has a link gets that name's key.\n")
    for name, link in links.items():
        print(f"  {name:9} {link}")
    print(f"""
From another terminal:

  . {shlex.quote(str(Path(sys.executable).with_name("activate")))} && cd {shlex.quote(str(directory))}
  echo hello | keytide send --params authority/params.pub --bus {relay} --to-group {GROUP} --sign dispatch.sign
  keytide revoke --authority authority crew-2
  keytide enroll --authority authority crew-3 --group {GROUP} -o crew-3.key    # then load that file in the page

Ctrl-C stops it all, and removes the authority.""")
    sys.stdout.flush()


def run(stack: ExitStack, period_length: str) -> None:
    directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="keytide-chat-")))
    files = {
        "/": File("text/html", (PAGE / "index.html").read_bytes()),
        "/style.css": File("text/css", (PAGE / "style.css").read_bytes()),
        "/chat.js": File("text/javascript", BUNDLE.read_bytes()),
    }
    tokens = {name: secrets.token_urlsafe(16) for name in NAMES}
    signers = {name: SigningKey.generate() for name in NAMES}
    with Authority.create(directory / "authority", capacity=1024, period_length=period_length) as authority:
        authority_id = authority.parameters.id
        for name in NAMES:
            key, signing_key = directory / f"{name}.key", directory / f"{name}.sign"
            authority.enroll(name, key, groups=GROUP)
            signers[name].save(signing_key)
            files[f"/invitations/{tokens[name]}"] = as_json(key=key.read_text(), signingKey=signing_key.read_text())

    worker = Service(stack, directory, "serve", "--authority", "authority")
    relay, relay_url = start_relay(stack, directory)
    files["/room.json"] = as_json(
        authority=authority_id,
        params=(directory / "authority/params.pub").read_text(),
        relay=relay_url,
        group=GROUP,
        roster=[{"name": name, "signer": signer.public} for name, signer in signers.items()],
    )
    page = serve_files(stack, files, relay_url)
    print_guide(directory, relay_url, {name: f"{page}/#invitation={token}" for name, token in tokens.items()})
    while True:
        worker.check()
        relay.check()
        time.sleep(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--period-length", default="10s", help="a revocation takes effect with the next period")
    arguments = parser.parse_args()
    if not BUNDLE.exists():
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
