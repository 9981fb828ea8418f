"""A worker's read-only HTTP endpoints: health, readiness, Prometheus metrics and the status page."""

import asyncio
import time

from aiohttp import web

from keytide.authority.service.status import Status, read_status
from keytide.authority.service.status_page import render
from keytide.authority.service.worker import Worker
from keytide.reporting.errors import KeytideError
from keytide.schemas.commands import REFUSALS

_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'",
    "Cache-Control": "no-store",
}


def _metrics(worker: Worker, status: Status | None) -> str:
    """With the registry out of reach there are still the worker's own two, so that alerts fire."""
    gauges: list[tuple[str, str, float]] = [
        ("ready", "1 if this worker can reach the registry and the bus, and may publish", worker.fault is None),
        ("leader", "1 if this worker is the one that publishes", worker.is_leader()),
    ]
    if status:
        gauges += [
            (
                "update_overdue_seconds",
                "How long the first unpublished period has been running",
                status.overdue_seconds,
            ),
            ("backlog_periods", "Missed periods that are still to be published", status.backlog),
            ("holders", "Keys that are not revoked", status.holders),
            ("revoked", "Revoked keys", status.revoked),
            ("leaves_free", "Keys that can still be issued", status.capacity - status.issued),
        ]
        for update in status.updates[-1:]:
            gauges += [
                ("publish_lag_seconds", "From the last period's start until its update was out", update.lag_ms / 1000),
                ("cover_nodes", "Nodes in the last update", update.nodes),
                ("update_bytes", "Size of the last update", update.size),
            ]
    lines = []
    for name, meaning, value in gauges:
        lines += [f"# HELP keytide_{name} {meaning}.", f"# TYPE keytide_{name} gauge", f"keytide_{name} {float(value)}"]
    if status:
        name = "keytide_commands_refused_total"
        lines += [f"# HELP {name} Commands that were not carried out.", f"# TYPE {name} counter"]
        lines += [
            f'{name}{{reason="{why}"}} {status.refused.get(why, 0)}' for why in ("malformed", "unsigned", *REFUSALS)
        ]
    return "\n".join(lines) + "\n"


def routes(worker: Worker) -> list[web.RouteDef]:
    lock = asyncio.Lock()
    cached: tuple[float, Status | None] = (float("-inf"), None)

    async def status() -> Status | None:
        """At most one reading a second, however many ask: it shares the registry with the publisher."""
        nonlocal cached
        async with lock:
            if time.monotonic() - cached[0] > 1:
                try:
                    found = await asyncio.to_thread(read_status, worker.authority.ledger)
                except KeytideError:
                    found = None
                cached = (time.monotonic(), found)
            return cached[1]

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        fault = worker.fault
        return web.Response(text=f"{fault or 'ready'}\n", status=503 if fault else 200)

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(text=_metrics(worker, await status()))

    async def page(_: web.Request) -> web.Response:
        html = render(await status(), worker.is_leader(), worker.fault)
        return web.Response(text=html, content_type="text/html", headers=_PAGE_HEADERS)

    return [web.get("/", page), web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", metrics)]
