"""What a relay tells its operator: health, readiness and metrics."""

import time
from collections import Counter
from collections.abc import Iterator

from aiohttp import web
from prometheus_client.core import Metric

from keytide.network.metrics import counter_by, gauge, metrics_response
from keytide.relay.store import Store

_LONGEST_GRACE = 60


class Traffic:
    def __init__(self) -> None:
        self.served: Counter[str] = Counter(chunk=0)
        self.last_chunk_at = time.monotonic()

    def count(self, what: str) -> None:
        self.served[what] += 1
        if what in ("chunk", "node"):
            self.last_chunk_at = time.monotonic()


class _Readiness:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._has_been_ready = False

    def fault(self) -> str | None:
        """Once ready, it allows an update some time, or all relays would drop out at each period's start."""
        if not self._store.is_up_with_the_bus:
            return "not up with the bus"
        if self._store.lineage.alarm:
            return "two links lead from one generation; start it again with the authority's own params.pub"
        schedule = self._store.parameters.schedule
        grace = min(_LONGEST_GRACE, schedule.length) if self._has_been_ready else 0
        if (self._store.newest_period() or 0) < schedule.period_at(time.time() - grace):
            return "no update for the current period, by this machine's clock"
        self._has_been_ready = True
        return None


def _metrics(store: Store, traffic: Traffic, readiness: _Readiness) -> Iterator[Metric]:
    schedule, newest = store.parameters.schedule, store.newest_period()
    due = store.parameters.first_period if newest is None else newest + 1
    overdue, idle = max(0, time.time() - schedule.start(due)), time.monotonic() - traffic.last_chunk_at
    yield gauge("relay_ready", "1 if this relay can answer for the current period.", readiness.fault() is None)
    yield gauge("relay_newest_period", "The latest period that it has in every partition.", newest or 0)
    yield gauge("relay_update_overdue_seconds", "How long a period that it lacks has been running.", overdue)
    yield gauge("relay_idle_periods", "Periods since an update was last fetched from it.", idle / schedule.length)
    yield counter_by("kind", "relay_served", "What it has served.", traffic.served)


def routes(store: Store, traffic: Traffic) -> list[web.RouteDef]:
    readiness = _Readiness(store)

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        fault = readiness.fault()
        return web.Response(text=f"not ready: {fault}\n" if fault else "ready\n", status=503 if fault else 200)

    async def metrics(_: web.Request) -> web.Response:
        return metrics_response(_metrics(store, traffic, readiness))

    return [web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", metrics)]
