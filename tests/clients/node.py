"""The TypeScript client's objects, in a Node process, as if they were Python's. Keywords become its options."""

import base64
import json
import re
import subprocess
from contextlib import contextmanager

import pytest

from tests.harness.servers import ROOT

CLIENT = ROOT / "clients/typescript"


class NodeError(Exception):
    """Its text begins with the name of the error's class."""


def throws(pattern):
    return pytest.raises(NodeError, match=pattern)


class Remote:
    __iter__ = None  # Or `in` would ask for the items 0, 1, 2 and so on.

    def __init__(self, process, number):
        self.process, self.number = process, number

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return lambda *args, **options: self._ask(name=name, args=[*args, options] if options else args)

    def __getitem__(self, name):
        return self._ask(name=name)

    def _ask(self, **request):
        print(json.dumps({"target": self, **request}, default=_outward), file=self.process.stdin, flush=True)
        answer = json.loads(self.process.stdout.readline(), object_hook=self._inward)
        if "error" in answer:
            raise NodeError(answer["error"])
        return answer["value"]

    def _inward(self, value):
        if "$bytes" in value:
            return base64.b64decode(value["$bytes"])
        return Remote(self.process, value["$object"]) if "$object" in value else value


def _outward(value):
    if isinstance(value, bytes):
        return {"$bytes": base64.b64encode(value).decode()}
    return {"$object": value.number} if isinstance(value, Remote) else str(value)


def start_node(package=CLIENT):
    """The package's exports, and the few more of `driver.js`."""
    command, pipe = ["node", ROOT / "tests/clients/driver.js", package], subprocess.PIPE
    return Remote(subprocess.Popen(command, stdin=pipe, stdout=pipe, encoding="utf-8"), 0)


def stop_node(node):
    with node.process as process:
        process.kill()


@contextmanager
def hurried(node):
    """For a call that gives up only after many seconds."""
    hurry = node.hurry()
    try:
        yield
    finally:
        hurry.stop()


def sender_for(node, fleet):
    return node["Sender"].load(fleet.params.read_bytes())


def enrolled(fleet, name, **options):
    """The text of a new key."""
    path = fleet.path / "newest.key"
    fleet.authority.enroll(name, path, force=True, **options)
    return path.read_text()


def subscriber_for(node, key, bus, **options):
    return node["Subscriber"].create(key, **({"bus": bus, "state": node.memoryStore()} | options))


def all_of(loop):
    values = []
    while not (step := loop.next())["done"]:
        values.append(step["value"])
    return values


def mail(device, **options):
    """The plaintexts that `receive` delivers until it is at the end."""
    return [opened["plaintext"] for opened in all_of(device.receive(once=True, **options))]


def run_under_node(shell, name):
    """Fails unless every test passes in that file of this folder."""
    result = shell.program("node", "--test", "--test-reporter=tap", ROOT / "tests/clients" / name, status=None)
    assert result.returncode == 0 and re.search(r"^# pass [1-9]", result.out, re.MULTILINE), result.out
