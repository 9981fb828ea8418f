"""Servers that answer otherwise than a sound relay, and a subscriber that is started anew for each sync."""

import json
from contextlib import contextmanager
from urllib.request import ProxyHandler, build_opener

from keytide.authority import Authority
from keytide.sender import Sender
from tests.clients.node import subscriber_for
from tests.harness.fleet import Clock, relay_for
from tests.harness.processes import front, http_get, wait_for

LOGIN_PAGE = (200, b"<!doctype html><title>Sign in</title>")


@contextmanager
def meddling(fleet, meddle, **options):
    """A relay behind a front that may change each answer. `meddle` gets the path and the true body."""
    with relay_for(fleet, **options) as relay:

        def answer(request):
            if request.command == "POST":
                with build_opener(ProxyHandler({})).open(relay + request.path, request.body) as response:
                    return response.status, response.read()
            status, _, body = http_get(relay + request.path)
            return meddle(request.path, body) or (status, body)

        with front(answer) as address:
            yield address


def lying(fleet, lies, asked=None, **options):
    """`lies` maps the end of a path to its answer, and may be changed meanwhile. `asked` collects the paths."""

    def meddle(path, _):
        if asked is not None:
            asked.append(path)
        return next((answer for ending, answer in lies.items() if path.endswith(ending)), None)

    return meddling(fleet, meddle, **options)


def first_release(fleet):
    return meddling(fleet, lambda path, _: None if path.startswith("/v1/") and "/head" not in path else (404, b""))


def opens(device, sender, period, **whom):
    message = sender.encrypt(b"probe", **(whom or {"to": "a"}), period=period, show_period=True)
    return device.decrypt(message) == b"probe"


def send_with_the_old_file(fleet, text, **options):
    """By a sender that follows no links, to the first generation."""
    message = Sender(fleet.parameters, clock=fleet.clock).encrypt(text, **options)
    fleet.bus.append(fleet.topics.messages, [(0, message)], fleet.clock())


def chunks_for(fleet, copy, period):
    """For each partition, by a thief whose clock is set to that period."""
    with Authority.open(copy, clock=Clock(period * fleet.length)) as thief:
        next(thief.publisher.publish_due("thief", accept_jump=True))
        bus, topic = thief.bus_copy.bus, fleet.topics.updates
        newest = [list(bus.scan(topic, part, bus.bounds(topic, part)))[-1] for part in range(topic.partitions)]
    return [(part, record.value) for part, record in enumerate(newest)]


def until_current(fleet, relay):
    newest = fleet.lineage.generations[-1].parameters.generation_id

    def is_current():
        runs = json.loads(http_get(f"{relay}/head.json")[2])["periods"].get(newest)
        return runs and runs[-1][-1] == fleet.period

    wait_for(is_current)


def install(node, fleet, key, **options):
    subscriber_for(node, key, "http://127.0.0.1:1", state=fleet.path / "state", **options).close()


@contextmanager
def started(node, fleet, server=relay_for, **options):
    """The subscriber whose state is in the fleet's folder, with a server that has what the bus holds now."""
    with server(fleet) as address:
        yield node["Subscriber"].open(fleet.path / "state", bus=address, **options)


def synced(node, fleet, server=relay_for, **options):
    with started(node, fleet, server, **options) as device:
        device.sync()
    return device
