"""Relays as processes."""

import re
import urllib.request

from tests.harness.processes import http_get, metric, wait_for


def start_relay(shell, fleet, *options, bus=None, listen=0, env=None):
    """On the fleet's own bus, it returns once the relay has read all of that."""
    command = ("relay", "--params", fleet.params, "--bus", bus or fleet.bus_url, "--listen", listen, *options)
    relay = shell.start(*command, env=env)
    relay.base = f"{relay.url}/v1/{fleet.parameters.id}"
    if not bus:
        wait_for(lambda: http_get(relay.url + "/head.json")[0] == 200)
    return relay


def served(relay, kind):
    return metric(relay, re.escape(f'relay_served_total{{kind="{kind}"}}')) or 0


def http(method, url, body=None, **headers):
    """Status, headers and body."""
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return http_get(urllib.request.Request(url, body, named, method=method))
