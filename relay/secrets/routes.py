"""Secrets over HTTP. The relay sees who publishes, and neither a secret's name, its recipient nor its value."""

import asyncio
import logging
import math
import time
from collections.abc import Callable

from aiohttp import web

from keytide.bus.base import Bus, DeniedError, MissingTopicError
from keytide.network.clients import client_of
from keytide.network.listener import read_body
from keytide.proofs.backlog import Backlog, BusyError
from keytide.proofs.examining import require_timely, require_true
from keytide.proofs.rules import oldest_believed, true_time
from keytide.relay.admission import Rates, SecretLimits
from keytide.relay.answers import A_SECOND, needing_the_bus
from keytide.relay.mail.mailboxes import Mailboxes
from keytide.relay.monitor import Traffic
from keytide.relay.secrets.index import SecretIndex, State
from keytide.relay.store import Store
from keytide.reporting.errors import AlarmError, InputError, ProofError, UnavailableError
from keytide.reporting.text import quoted
from keytide.schemas import limits, site
from keytide.schemas.names import canonical
from keytide.schemas.parameters import Parameters
from keytide.schemas.proofs.proof import Purpose
from keytide.schemas.secrets.record import SecretRecord
from keytide.schemas.topics import Topics

log = logging.getLogger("keytide.relay")

_PATIENCE = 3
_POLL = 0.02


async def _briefly_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(_POLL)


def _not_now(reason: str) -> web.HTTPException:
    return web.HTTPServiceUnavailable(text=f"{reason}\n", headers={"Retry-After": "1"})


class SecretRoutes:
    """With `taking` None it only serves them, and leaves their topic alone until it is first asked."""

    def __init__(self, store: Store, bus: Bus, traffic: Traffic, taking: SecretLimits | None) -> None:
        self._store, self._bus, self._traffic, self._taking = store, bus, traffic, taking
        self._topic = Topics(store.lineage).secrets
        self._index, self._is_wanted = SecretIndex(bus, lambda: store.lineage), asyncio.Event()
        self._writer, self._backlog = Mailboxes(bus, self._topic), Backlog()
        self._rates = Rates(taking.rate if taking else 1)
        self._publishers = frozenset(map(canonical, taking.publishers if taking else ()))
        self._has_warned = False

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get(f"/{site.SECRETS}/{{tag:[0-9a-f]{{64}}}}.secret", self._get),
            web.post(f"/v1/{self._store.parameters.id}/secrets", self._post),
        ]

    async def run(self) -> None:
        try:
            if self._taking is None:
                await self._is_wanted.wait()
            await asyncio.gather(self._index.follow_forever(), self._writer.write_forever())
        finally:
            self._backlog.close()

    async def _require_all_is_read(self) -> None:
        """Until then, "there is none" and "this is the newest" might both be false."""
        self._is_wanted.set()
        await _briefly_until(lambda: self._index.state is not State.READING)
        if self._index.state is State.DENIED:
            if not self._has_warned:
                self._has_warned = True
                log.warning("secrets are asked for, and cannot be served: %s", self._index.denial)
            raise web.HTTPServiceUnavailable(text="this relay may not read the secrets' topic\n")
        if self._store.lineage.alarm:
            raise web.HTTPServiceUnavailable(text="this relay has two links from one generation\n")
        if self._index.state is State.READING:
            raise _not_now("the relay has not read all the secrets on the bus")

    async def _get(self, request: web.Request) -> web.Response:
        await self._require_all_is_read()
        entry = self._index.entries.get(bytes.fromhex(request.match_info["tag"]))
        if entry is None:
            # A cache may keep this as briefly as a value, or a fleet that waits for one would all come here.
            raise web.HTTPNotFound(text="no such secret is held\n", headers=A_SECOND)
        headers = A_SECOND | {"ETag": f'"{entry.digest[:16].hex()}"'}
        self._traffic.count("secret")
        if request.headers.get("If-None-Match", "").removeprefix("W/") == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        with needing_the_bus():
            return web.Response(body=await self._index.data_of(entry), headers=headers)

    def _admit(self, request: web.Request) -> None:
        """Before the body is read."""
        taking, size = self._taking, request.content_length
        if taking is None:
            raise web.HTTPForbidden(text="this relay takes no secrets; start it with --accept-secrets\n")
        if size is None:
            raise web.HTTPLengthRequired(text="a secret needs a Content-Length\n")
        if size > limits.BUS_RECORD_SIZE:
            text = f"a secret's record is at most {limits.BUS_RECORD_SIZE:,} bytes\n"
            raise web.HTTPRequestEntityTooLarge(limits.BUS_RECORD_SIZE, size, text=text)
        client = client_of(request.remote or "", request.headers.getall("X-Forwarded-For", []), taking.proxies)
        if pause := self._rates.pause_for(client, size):
            text = f"this relay takes {taking.rate:g} secrets a second from each client\n"
            raise web.HTTPTooManyRequests(text=text, headers={"Retry-After": str(math.ceil(pause))})

    def _screen(self, record: SecretRecord) -> Parameters:
        """With no curve work."""
        if self._publishers and record.publisher not in self._publishers:
            raise web.HTTPForbidden(text=f"this relay takes no secrets from {quoted(record.publisher)}\n")
        schedule = self._store.parameters.schedule
        now = true_time(schedule, time.time(), self._store.newest_period())
        try:
            generation = require_timely(self._store.lineage, record.proof, now, 0)
        except (AlarmError, UnavailableError):
            raise _not_now("this relay cannot tell whether that generation counts") from None
        if record.proof.period < oldest_believed(schedule, now):
            raise ProofError(f"the proof is for period {record.proof.period}, which is over")
        return generation

    async def _require_true(self, record: SecretRecord) -> None:
        try:
            generation, kems = self._screen(record), self._index.kems
            work = self._backlog.add(
                lambda: require_true(kems, generation, record.proof, Purpose.SECRET, record.digest)
            )
            await asyncio.wrap_future(work)
        except ProofError as error:
            raise web.HTTPForbidden(text=f"{error}\n") from None
        except BusyError as error:
            raise web.HTTPTooManyRequests(text=f"{error}\n", headers={"Retry-After": "1"}) from None

    async def _write(self, data: bytes) -> None:
        try:
            try:
                await self._writer.post(0, data, time.time())
            except MissingTopicError:
                await self._bus.prepare([self._topic])
                await self._writer.post(0, data, time.time())
        except DeniedError:
            raise web.HTTPForbidden(text="this relay may not write the secrets' topic\n") from None

    def _is_served(self, record: SecretRecord) -> bool:
        held = self._index.entries.get(record.tag)
        return held is not None and held.rank >= record.rank

    async def _post(self, request: web.Request) -> web.Response:
        """202 if it is stored. 200, with the higher record, if that keeps it out."""
        self._admit(request)
        data = await read_body(request)
        try:
            record = SecretRecord.decode(data)
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        await self._require_all_is_read()
        await self._require_true(record)
        with needing_the_bus():
            if self._is_served(record):
                held = await self._index.data_of(self._index.entries[record.tag])
                return web.Response(status=202, text="taken\n") if held == data else web.Response(body=held)
            if not self._index.has_room_for(record):
                raise web.HTTPForbidden(text=f"a publisher has at most {limits.SECRETS_OF_A_PUBLISHER:,} secrets\n")
            self._index.vouch_for(data)
            await self._write(data)
        self._traffic.count("posted secret")
        await _briefly_until(lambda: self._is_served(record))
        return web.Response(status=202, text="taken\n")
