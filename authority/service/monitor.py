"""A worker's read-only HTTP endpoints: health, readiness, Prometheus metrics and the status page."""

import asyncio
import time
from collections.abc import Iterator

from aiohttp import web
from prometheus_client.core import Metric

from keytide.authority.service.status import Status, read_status
from keytide.authority.service.status_page import render
from keytide.authority.service.worker import Worker
from keytide.bus.topic_settings import Harm
from keytide.network.metrics import counter_by, gauge, metrics_response
from keytide.reporting.errors import KeytideError
from keytide.schemas.authority.commands import REFUSALS

_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'",
    "Cache-Control": "no-store",
}


def _metrics(worker: Worker, status: Status | None) -> Iterator[Metric]:
    """With the registry out of reach there are still the worker's own, so that alerts fire."""
    yield gauge("ready", "1 if this worker can reach the registry and the bus, and may publish.", worker.fault is None)
    yield gauge("leader", "1 if this worker is the one that answers commands.", worker.is_leader())
    yield gauge("partitions", "How many partitions of each update this worker publishes.", len(worker.partitions))
    age, findings = worker.commands.oldest_age, worker.topic_watch.findings or []
    yield gauge("oldest_command_age_seconds", "How long the oldest unanswered command has waited.", age)
    harmful = sum(finding.harm in (Harm.LOSES_RECORDS, Harm.LESS_DURABLE) for finding in findings)
    yield gauge("harmful_topic_settings", "What `keytide topics --check` would find harmful or less durable.", harmful)
    if status is None:
        return
    overdue = status.overdue_seconds
    yield gauge("update_overdue_seconds", "How long the first unpublished period has been running.", overdue)
    yield gauge("backlog_periods", "Missed periods that are still to be published.", status.backlog)
    yield gauge("holders", "Keys that are not revoked.", status.holders)
    yield gauge("revoked", "Revoked keys.", status.revoked)
    yield gauge("leaves_free", "Keys that can still be issued.", status.capacity - status.issued)
    if status.updates:
        last = status.updates[-1]
        yield gauge("publish_lag_seconds", "From the last period's start until its update was out.", last.lag_ms / 1000)
        yield gauge("cover_nodes", "Nodes in the last update.", last.nodes)
        yield gauge("update_bytes", "Size of the last update.", last.size)
    refused = {reason: status.refused.get(reason, 0) for reason in ("malformed", "unsigned", *REFUSALS)}
    yield counter_by("reason", "commands_refused", "Commands that were not carried out.", refused)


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
        return metrics_response(_metrics(worker, await status()))

    async def page(_: web.Request) -> web.Response:
        html = render(await status(), worker.is_leader(), len(worker.partitions), worker.fault)
        return web.Response(text=html, content_type="text/html", headers=_PAGE_HEADERS)

    return [web.get("/", page), web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", metrics)]
