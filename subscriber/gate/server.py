"""A gate over HTTP, for nginx's `auth_request`, Caddy's `forward_auth` and Traefik's ForwardAuth."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from functools import lru_cache, partial

from aiohttp import web
from prometheus_client.core import Metric

from keytide.network.clients import client_of
from keytide.network.listener import answering, raise_descriptor_limit
from keytide.network.metrics import counter_by, gauge, metrics_response
from keytide.proofs.backlog import BusyError
from keytide.proofs.tokens import bare_token
from keytide.reporting.errors import KeytideError, ProofError
from keytide.schemas.proofs.proof import Author
from keytide.schemas.proofs.token import name_in_header
from keytide.subscriber.gate.fairness import FairBacklog, Pace
from keytide.subscriber.gate.keeper import DoubtError, Keeper, NoticeError, Screened, TrueToken
from keytide.subscriber.gate.lookout import Lookout

log = logging.getLogger("keytide.gate")

_POLL = 0.02
_LOG_EVERY = 1
_NO_STORE = {"Cache-Control": "no-store"}
_REFUSED = _NO_STORE | {"WWW-Authenticate": "Bearer"}
_TRY_AGAIN = _NO_STORE | {"Retry-After": "1"}


@lru_cache(4096)
def _headers(name: str | None, groups: tuple[str, ...]) -> dict[str, str]:
    """Both are always there, so that a proxy which copies them overwrites any that the client has sent."""
    listed = ",".join(map(name_in_header, groups))
    return _NO_STORE | {"X-Keytide-Name": name_in_header(name or ""), "X-Keytide-Groups": listed}


def _outcome_of(error: KeytideError) -> str:
    if isinstance(error, ProofError):
        return "revoked" if isinstance(error, NoticeError) else "refused"
    return "busy" if isinstance(error, BusyError) else "in_doubt"


class _Routes:
    def __init__(self, keeper: Keeper, lookout: Lookout, backlog: FairBacklog[TrueToken], proxies: int) -> None:
        self._keeper, self._lookout, self._backlog, self._proxies = keeper, lookout, backlog, proxies
        self._pace = Pace()
        self._answers = Counter[str](dict.fromkeys(("passed", "refused", "revoked", "in_doubt", "busy"), 0))
        self._logged_at = float("-inf")

    def _client(self, request: web.BaseRequest) -> str:
        return client_of(request.remote or "", request.headers.getall("X-Forwarded-For", []), self._proxies)

    async def _author(self, request: web.BaseRequest) -> Author:
        offered = request.headers.getall("Authorization", ())
        if len(offered) != 1:
            raise ProofError(f"it has {len(offered)} Authorization headers, and needs one")
        found = self._keeper.screen(bare_token(offered[0]))
        if isinstance(found, Screened):
            proving = self._backlog.add(self._client(request), partial(self._keeper.prove, found))
            found = await asyncio.wrap_future(proving)
        while True:
            try:
                return self._keeper.admit(found)
            except DoubtError:
                if not self._lookout.may_know_soon:
                    raise
            await asyncio.sleep(_POLL)

    def _refusal(self, error: KeytideError) -> web.Response:
        """The reason goes to the log alone, and a flood does not fill that."""
        self._answers[_outcome_of(error)] += 1
        if time.monotonic() - self._logged_at > _LOG_EVERY:
            self._logged_at = time.monotonic()
            log.info("refused a request: %s", error)
        if isinstance(error, ProofError):
            return web.Response(status=401, headers=_REFUSED)
        return web.Response(status=503, headers=_TRY_AGAIN)

    async def answer(self, request: web.BaseRequest) -> web.Response:
        """With no router, since a proxy asks about every request that it gets."""
        match request.path:
            case "/check":
                return await self._check(request)
            case "/healthz":
                return web.Response(text="ok\n")
            case "/readyz":
                return self._readiness()
            case "/metrics":
                return metrics_response(self._metrics())
            case _:
                raise web.HTTPNotFound

    async def _check(self, request: web.BaseRequest) -> web.Response:
        try:
            author = await self._author(request)
        except KeytideError as error:
            refusal = self._refusal(error)
            if pause := self._pace.pause_for(self._client(request)):
                await asyncio.sleep(pause)
            return refusal
        self._answers["passed"] += 1
        return web.Response(headers=_headers(author.name, author.groups))

    def _fault(self) -> str | None:
        try:
            return self._lookout.fault()
        except KeytideError:
            return "its home cannot be read; `keytide status --home DIR` says why"

    def _readiness(self) -> web.Response:
        fault = self._fault()
        return web.Response(text=f"not ready: {fault}\n" if fault else "ready\n", status=503 if fault else 200)

    def _metrics(self) -> Iterator[Metric]:
        yield gauge(
            "gate_ready", "1 if the gate lets live keys pass, and would hear of a revocation.", not self._fault()
        )
        yield gauge("gate_reads_notices", "0 while it goes by periods alone.", self._lookout.reads_the_notices)
        is_suspect = self._keeper.clock_watch.is_suspect
        yield gauge("gate_clock_suspect", "1 while new tokens have expired when they come.", is_suspect)
        yield gauge("gate_revoked_names", "Names that it refuses on a notice.", len(self._keeper.revocations))
        yield gauge("gate_remembered_tokens", "Tokens that need no more curve work.", len(self._keeper))
        yield counter_by("outcome", "gate_answers", "Its answers at /check.", self._answers)


async def serve(keeper: Keeper, lookout: Lookout, listen: str, proxies: int) -> None:
    raise_descriptor_limit()
    with closing(FairBacklog[TrueToken]()) as backlog:
        async with answering(_Routes(keeper, lookout, backlog, proxies).answer, listen):
            lookout.start_afresh()
            await lookout.run()
