"""Runs the installed commands."""

import http.server
import os
import re
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

BIN = Path(sys.executable).parent


def wait_for(condition, seconds=60, interval=0.05):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(interval)
    return result


def http_get(url, timeout=30):
    """Status, headers and body."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=timeout) as response:
            return response.status, response.headers, response.read()
    except urllib.error.HTTPError as error:
        return error.code, error.headers, error.read()


def metric(daemon, name):
    found = re.search(rf"^keytide_{name} (\S+)", http_get(daemon.url + "/metrics")[2].decode(), re.MULTILINE)
    return found and float(found[1])


@contextmanager
def front(answer, context=None):
    """An HTTP server of our own. `answer` maps a request to a status, a body and, if it likes, headers."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, body, *headers = answer(self)
            self.send_response(status)
            for name, value in (headers[0] if headers else {}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if context:
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        try:
            yield f"{'https' if context else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Daemon(subprocess.Popen):
    def __init__(self, command, log, **options):
        self.log_path = log
        with open(log, "ab") as file:
            super().__init__(command, stdout=file, stderr=file, **({"stdin": subprocess.DEVNULL} | options))

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def expect(self, pattern, seconds=60):
        def found():
            ended = self.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, self.log
            return match

        return wait_for(found, seconds)

    @property
    def url(self):
        return self.expect(r"listening on (http://[\d.:]+)")[1]

    def stop(self):
        self.terminate()
        return self.wait(30)


class Shell:
    """A working directory. Leaving it kills the daemons that were started there."""

    def __init__(self, directory):
        self.directory = Path(directory)
        self.daemons = []

    def _options(self, env):
        path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
        return {"cwd": self.directory, "env": os.environ | {"PATH": path} | (env or {})}

    def program(self, *command, input=b"", status=0, env=None, **options):
        result = subprocess.run(
            list(map(str, command)), input=input, capture_output=True, **self._options(env), **options
        )
        result.out, result.err = result.stdout.decode(errors="replace"), result.stderr.decode(errors="replace")
        assert "Traceback" not in result.err and "panicked" not in result.err, result.err
        assert status is None or result.returncode == status, (result.returncode, result.out, result.err)
        return result

    def __call__(self, *arguments, **options):
        return self.program(BIN / "keytide", *arguments, **options)

    def spawn(self, *command, env=None, **options):
        log = self.directory / f"daemon-{len(self.daemons)}.log"
        self.daemons.append(Daemon(list(map(str, command)), log, **self._options(env), **options))
        return self.daemons[-1]

    def start(self, *arguments, **options):
        return self.spawn(BIN / "keytide", *arguments, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in self.daemons:
            if "COVERAGE_PROCESS_CONFIG" in os.environ:  # A process that is killed writes no coverage.
                daemon.terminate()
                with suppress(subprocess.TimeoutExpired):
                    daemon.wait(10)
            daemon.kill()
            daemon.wait()
