"""A daemon's read-only HTTP endpoints. They show no holder's name, and no value."""

import asyncio
from collections.abc import Callable, Iterator

from aiohttp import web
from prometheus_client.core import Metric

from keytide.network.metrics import counter, gauge, gauges, metrics_response
from keytide.reporting.errors import KeytideError
from keytide.subscriber.home.status import HomeStatus


def _secret_metrics(status: HomeStatus) -> Iterator[Metric]:
    listed = [({"secret": each.name, "path": each.path or ""}, each) for each in status.secrets]
    held = [(labels, each) for labels, each in listed if each.version]
    meaning = "1 if the newest value is in its file, and the reload command has ended well."
    yield gauges("secret_current", meaning, [(labels, each.fault is None) for labels, each in listed])
    meaning = "Since the period began in which the value was set."
    yield gauges("secret_age_seconds", meaning, [(labels, each.age or 0) for labels, each in held])
    versions = [(labels | {"version": each.version or ""}, each.period or 0) for labels, each in held]
    yield gauges("secret_version", "The period in which the value was set.", versions)
    meaning = "Faults among the secrets that this home publishes."
    yield gauge("secret_publishing_faults", meaning, len(status.publishing_faults))


def _metrics(status: HomeStatus | None) -> Iterator[Metric]:
    is_current = status is not None and status.up_to_date
    yield gauge("device_up_to_date", "1 if the current period's key is held, or is under 30 s late.", is_current)
    if status is None:
        return
    yield gauge("device_revoked", "1 if the key is revoked.", status.revoked_from is not None)
    yield gauge("device_newest_period", "The latest period whose key is held.", status.newest_period or 0)
    yield gauge("device_missing_periods", "Earlier periods whose update is not held.", sum(map(len, status.gaps)))
    yield counter("device_junk_records", "Records on the update topic that were skipped.", status.junk)
    yield from _secret_metrics(status)


def routes(read_status: Callable[[], HomeStatus]) -> list[web.RouteDef]:
    one_at_a_time = asyncio.Lock()

    async def status() -> HomeStatus | None:
        try:
            async with one_at_a_time:
                return await asyncio.to_thread(read_status)
        except KeytideError:
            return None

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        found = await status()
        if found and found.up_to_date and not found.secret_faults:
            return web.Response(text="ready\n")
        return web.Response(text="not ready; `keytide status --home DIR` says why\n", status=503)

    async def metrics(_: web.Request) -> web.Response:
        return metrics_response(_metrics(await status()))

    return [web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", metrics)]
