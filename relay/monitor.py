"""What a relay tells its operator: health, readiness and metrics."""

import time
from collections import Counter
from collections.abc import Iterator

from aiohttp import web
from prometheus_client.core import Metric

from keytide.network.metrics import counter_by, gauge, metrics_response
from keytide.relay.store import Store

_NO_STORE = {"Cache-Control": "no-store"}


class Traffic:
    def __init__(self) -> None:
        self.served: Counter[str] = Counter(chunk=0)
        self.last_chunk_at = time.monotonic()

    def count(self, what: str) -> None:
        self.served[what] += 1
        if what == "chunk":
            self.last_chunk_at = time.monotonic()


def _metrics(store: Store, traffic: Traffic) -> Iterator[Metric]:
    schedule, newest = store.parameters.schedule, store.newest_period()
    due = store.parameters.first_period if newest is None else newest + 1
    overdue, idle = max(0, time.time() - schedule.start(due)), time.monotonic() - traffic.last_chunk_at
    yield gauge("relay_ready", "1 if this relay is up with the bus.", store.fault is None)
    yield gauge("relay_newest_period", "The latest period that it has in every partition.", newest or 0)
    yield gauge("relay_update_overdue_seconds", "How long a period that it lacks has been running.", overdue)
    yield gauge("relay_idle_periods", "Periods since a chunk was last fetched from it.", idle / schedule.length)
    yield counter_by("kind", "relay_served", "What it has served.", traffic.served)


def routes(store: Store, traffic: Traffic) -> list[web.RouteDef]:
    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n", headers=_NO_STORE)

    async def readyz(_: web.Request) -> web.Response:
        ready = store.fault is None
        return web.Response(text="ready\n" if ready else "not ready\n", status=200 if ready else 503, headers=_NO_STORE)

    async def metrics(_: web.Request) -> web.Response:
        return metrics_response(_metrics(store, traffic))

    return [web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", metrics)]
