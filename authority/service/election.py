"""The workers of one authority are one faust-streaming app. It deals out the partitions of the updates, which each
worker then publishes, and elects the one that answers commands.

Neither is a lock, and nothing relies on them for safety: two workers write the same bytes. Faust is given no record.
Commands come through the bus's own reader, which takes committed records only and bounds what it unpacks.
"""

import asyncio
import logging
import tempfile
import time
from contextlib import suppress
from typing import Any

import faust
from faust.auth import OAuthCredentials
from faust.types import TP

from keytide.authority.service.worker import Worker
from keytide.bus.address import brokers, name_prefix
from keytide.bus.base import MissingTopicError
from keytide.bus.kafka.bus import KafkaBus
from keytide.bus.kafka.group_members import only_join
from keytide.bus.kafka.login import CLIENT_ID, TokenProvider
from keytide.network.hosts import host_and_port
from keytide.network.settings import Access, load_settings
from keytide.reporting.errors import UnavailableError, explain
from keytide.runtime.retry import Retry

log = logging.getLogger("keytide.worker")

# Its faults end in a restart, which is reported in one line.
for _name in ("faust", "mode"):
    logging.getLogger(_name).setLevel(logging.CRITICAL)

SESSION_TIMEOUT = 6
"""Also the failover time. It is the least that a broker allows by default."""
_CHECK_EVERY = 3
_JOIN_WITHIN = 30
_NEVER = 10 * 366 * 86400.0
"""A worker with no partitions polls nothing, and would be taken out of the group for that."""


def _credentials(access: Access) -> Any:
    context = access.ssl_context() if access.tls else None
    if access.sasl_mechanism == "OAUTHBEARER":
        return OAuthCredentials(oauth_cb=TokenProvider(access), ssl_context=context)
    if access.sasl_mechanism:
        return faust.SASLCredentials(
            username=access.username, password=access.password, ssl_context=context, mechanism=access.sasl_mechanism
        )
    return faust.SSLCredentials(context) if context else None


def _failed(reason: str) -> UnavailableError:
    return UnavailableError(f"the election has failed: {reason}", public="this worker is not in the election")


class Election:
    def __init__(self, worker: Worker) -> None:
        self._worker, authority = worker, worker.authority
        self._url, self._topics = authority.bus_address, authority.bus_copy.topics
        self._access = load_settings(authority.directory).kafka
        self._bus = KafkaBus(self._url, self._access)
        self._joined_at: float | None = None
        self._running, self._checking = Retry(log), Retry(log, longest=1)
        worker.is_leader = lambda: False
        worker.assign(())
        worker.election_fault = lambda: self._checking.public_fault or self._running.public_fault

    def _make_app(self, scratch: str, access: Access) -> Any:
        prefix = name_prefix(self._url)
        election, updates = prefix + self._topics.election.name, prefix + self._topics.updates.name
        known = dict.fromkeys([*self._bus.known_brokers, *brokers(self._url)])
        app: Any = faust.App(
            prefix + self._topics.prefix,
            broker=[f"kafka://{host_and_port(broker)}" for broker in known],
            broker_client_id=CLIENT_ID,
            broker_credentials=_credentials(access),
            broker_max_poll_interval=_NEVER,
            broker_session_timeout=SESSION_TIMEOUT,
            broker_heartbeat_interval=0.25,
            broker_rebalance_timeout=SESSION_TIMEOUT,
            broker_request_timeout=10,
            consumer_auto_offset_reset="latest",
            consumer_metadata_max_age_ms=5000,
            stream_wait_empty=False,
            topic_allow_declare=False,
            web_enabled=False,
            store="memory://",
            datadir=scratch,
        )

        async def member(stream: Any) -> None:
            async for _ in stream:
                pass

        async def joined(_app: object, assigned: set[TP], **_: object) -> None:
            self._joined_at = time.monotonic()
            own = {place.partition for place in assigned if place.topic == updates}
            # A topic may have more partitions than are used.
            self._worker.assign([number for number in range(self._topics.updates.partitions) if number in own])

        async def left(*_: object, **__: object) -> None:
            """The worker keeps its partitions until it has new ones, so no update waits for the group."""
            self._joined_at = None

        only_join([election, updates])
        app.agent(app.topic(election, updates), name="member")(member)
        app.on_partitions_assigned.connect(joined, weak=False)
        app.on_partitions_revoked.connect(left, weak=False)
        return app

    async def _check_access(self) -> None:
        """Faust waits in silence for what is missing or denied, so that is asked of the broker directly."""
        await self._bus.check_group(self._topics.prefix)
        for topic in (self._topics.election, self._topics.updates):
            try:
                await self._bus.bounds(topic, 0)
            except MissingTopicError:
                await self._bus.prepare([topic])
                raise

    async def _watch(self, app: Any, running: "asyncio.Task[None]", access: Access) -> None:
        """A broker that is away is waited out. The app starts afresh if it cannot join, or its login has changed."""
        outside_since = time.monotonic()
        while not running.done():
            if self._access.current() is not access:
                return
            async with self._checking():
                await self._check_access()
            if self._joined_at is not None:
                self._running.succeeded()
            if self._joined_at is not None or self._checking.fault:
                outside_since = time.monotonic()
            elif time.monotonic() - outside_since > _JOIN_WITHIN:
                raise _failed(f"this worker has not joined its group within {_JOIN_WITHIN} s; it needs Read on it")
            await asyncio.wait([running], timeout=_CHECK_EVERY if self._joined_at else 0.5)
        fault = running.exception() or app.crash_reason
        raise _failed(explain(fault) if fault else "the Faust app stopped")

    async def _run_once(self) -> None:
        await self._check_access()
        with tempfile.TemporaryDirectory(prefix="keytide-faust-") as scratch:
            access = self._access.current()
            app, self._joined_at = self._make_app(scratch, access), None

            async def run() -> None:
                await app.start()
                await app.wait_until_stopped()

            running = asyncio.create_task(run())
            self._worker.is_leader = lambda: self._joined_at is not None and bool(app.is_leader())
            try:
                await self._watch(app, running, access)
            finally:
                self._worker.is_leader = lambda: False
                self._worker.assign(())
                with suppress(Exception):
                    await asyncio.wait_for(app.stop(), 5)
                running.cancel()

    async def run_forever(self) -> None:
        """Starts the app afresh whenever it fails."""
        try:
            while True:
                async with self._running():
                    await self._run_once()
        finally:
            await self._bus.close()
