"""An authority that takes joins, and a proxy in front of its relay that a test can break."""

import asyncio
import http.client
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from keytide.authority import Authority
from keytide.authority.service import serve
from keytide.relay import CommandLimits
from tests.harness.fleet import relay_for

_HOP_BY_HOP = ("connection", "content-length", "transfer-encoding", "date", "server")


@contextmanager
def worker_for(fleet):
    loop = asyncio.new_event_loop()

    async def work():
        with Authority.open(fleet.path / "authority", clock=fleet.clock) as authority:
            await serve(authority)

    task = loop.create_task(work())
    thread = threading.Thread(target=loop.run_until_complete, args=(asyncio.wait([task]),))
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        loop.close()


class Proxy(ThreadingHTTPServer):
    """`meddle` gets a request's method and path, and a function that passes it on. It gives a status and a body."""

    def __init__(self, relay):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.relay, self.url = relay, f"http://127.0.0.1:{self.server_port}"
        self.asked = []
        self.mend()

    def mend(self):
        self.meddle = lambda method, path, ask: ask()

    def answer(self, part, status, body=b"", *, is_passed_on=False):
        """From now on, for each request that has `part` in its method and path."""

        def meddle(method, path, ask):
            if part not in f"{method} {path}":
                return ask()
            if is_passed_on:
                ask()
            return status, body

        self.meddle = meddle

    def count(self, part):
        return sum(part in each for each in self.asked)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {"Access-Control-Allow-Origin": "*"}

        def ask():
            connection = http.client.HTTPConnection(self.server.relay.removeprefix("http://"))
            try:
                connection.request(self.command, self.path, body or None, dict(self.headers))
                response = connection.getresponse()
                headers.update((name, text) for name, text in response.getheaders() if name.lower() not in _HOP_BY_HOP)
                return response.status, response.read()
            finally:
                connection.close()

        self.server.asked.append(f"{self.command} {self.path}")
        with suppress(OSError, http.client.HTTPException):  # Either side may have gone during a long poll.
            status, answer = self.server.meddle(self.command, self.path, ask)
            self.send_response(status)
            for name, text in headers.items():
                self.send_header(name, text)
            self.end_headers()
            self.wfile.write(answer)

    do_POST = do_OPTIONS = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def proxied_relay(fleet, **options):
    fleet.authority.publish()
    with relay_for(fleet, **({"accept_commands": CommandLimits()} | options)) as relay, Proxy(relay) as proxy:
        threading.Thread(target=proxy.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
