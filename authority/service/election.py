"""The worker as a faust-streaming app: an agent on the commands topic, and an election of who publishes.

Faust's leadership is no lock, and nothing here relies on it for safety: two leaders write the same bytes.
"""

import asyncio
import logging
import tempfile
from contextlib import suppress
from typing import Any

import faust

from keytide.authority.service.worker import COMMAND_BATCH, Worker
from keytide.bus.address import brokers
from keytide.bus.tolerant_batches import use_in_consumers
from keytide.network.hosts import host_and_port
from keytide.network.settings import Access, load_settings
from keytide.reporting.errors import UnavailableError, explain
from keytide.runtime.retry import Retry
from keytide.schemas.topics import Topic

log = logging.getLogger("keytide.worker")

# Its faults end in a restart, which `run_app` reports in one line.
for _name in ("faust", "mode"):
    logging.getLogger(_name).setLevel(logging.CRITICAL)

SESSION_TIMEOUT = 6
"""Also the failover time. It is the least that a broker allows by default."""


def _credentials(access: Access) -> Any:
    context = access.ssl_context() if access.tls else None
    if access.sasl_mechanism:
        return faust.SASLCredentials(
            username=access.username, password=access.password, ssl_context=context, mechanism=access.sasl_mechanism
        )
    return faust.SSLCredentials(context) if context else None


def _make_app(worker: Worker, scratch: str) -> Any:
    authority, topics = worker.authority, worker.authority.bus_copy.topics
    app: Any = faust.App(
        topics.prefix,
        broker=[f"kafka://{host_and_port(broker)}" for broker in brokers(authority.bus_address)],
        broker_credentials=_credentials(load_settings(authority.directory).kafka),
        broker_session_timeout=SESSION_TIMEOUT,
        broker_heartbeat_interval=1,
        broker_rebalance_timeout=SESSION_TIMEOUT,
        broker_request_timeout=10,
        broker_max_poll_records=COMMAND_BATCH,
        consumer_auto_offset_reset="earliest",
        stream_buffer_maxsize=COMMAND_BATCH,
        stream_wait_empty=False,  # What is not finished at a rebalance is delivered again, and acts once.
        key_serializer="raw",
        value_serializer="raw",
        topic_partitions=1,
        topic_allow_declare=False,
        web_enabled=False,
        store="memory://",
        datadir=scratch,
    )

    async def commands(stream: Any) -> None:
        async for values in stream.take(COMMAND_BATCH, within=0.1):
            await worker.answer([value or b"" for value in values])

    app.agent(app.topic(topics.commands.name), name="commands")(commands)
    return app


async def _run_once(worker: Worker) -> None:
    bus_copy = worker.authority.bus_copy
    election = Topic(f"{bus_copy.topics.prefix}-__assignor-__leader")
    await asyncio.to_thread(bus_copy.bus.run, bus_copy.bus.bus.prepare([*bus_copy.topics.all, election]))
    with tempfile.TemporaryDirectory(prefix="keytide-faust-") as scratch:
        app = _make_app(worker, scratch)
        try:
            await app.start()
            worker.is_leader = lambda: bool(app.is_leader())
            await app.wait_until_stopped()
        except Exception as error:
            raise UnavailableError(f"the Faust app failed: {explain(error)}") from None
        finally:
            worker.is_leader = lambda: False
            with suppress(Exception):
                await asyncio.wait_for(app.stop(), 5)
    raise UnavailableError(
        f"the Faust app stopped: {explain(app.crash_reason) if app.crash_reason else 'no fault given'}"
    )


async def run_app(worker: Worker) -> None:
    """Runs until cancelled, and starts the app afresh whenever it fails."""
    worker.is_leader = lambda: False
    retry = Retry(log)
    use_in_consumers()
    while True:
        async with retry():
            await _run_once(worker)
