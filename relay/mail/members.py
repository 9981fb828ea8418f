"""For a relay that takes mail from members only. It learns that a live member is posting, and not which."""

import asyncio
import time

from aiohttp import web

from keytide.proofs.backlog import Backlog, BusyError
from keytide.proofs.examining import require_timely, require_true
from keytide.proofs.rules import oldest_believed, true_time
from keytide.relay.store import Store
from keytide.reporting.errors import AlarmError, InputError, ProofError, UnavailableError
from keytide.reporting.text import quoted
from keytide.schemas.names import canonical
from keytide.schemas.parameters import Parameters
from keytide.schemas.proofs.proof import Proof, Purpose
from keytide.schemas.proofs.token import MEMBER_HEADER, MEMBERS_OF_HEADER, from_header, name_in_header
from keytide.scheme.kem import Kems


class Members:
    def __init__(self, store: Store, group: str) -> None:
        self._store, self._group, self._backlog, self._kems = store, canonical(group), Backlog(), Kems()

    def close(self) -> None:
        self._backlog.close()

    def _refusal(self, reason: object) -> web.HTTPException:
        text = f"this relay takes mail only from live members of {quoted(self._group)}: {reason}\n"
        headers = {"WWW-Authenticate": MEMBER_HEADER, MEMBERS_OF_HEADER: name_in_header(self._group)}
        return web.HTTPUnauthorized(text=text, headers=headers)

    def offered_in(self, request: web.Request) -> tuple[Proof, Parameters]:
        """With no curve work, and before the body is read."""
        if MEMBER_HEADER not in request.headers:
            raise self._refusal("send it with --home, which needs Keytide 0.3")
        lineage, schedule = self._store.lineage, self._store.parameters.schedule
        now = true_time(schedule, time.time(), self._store.newest_period())
        try:
            proof = Proof.decode(from_header(request.headers[MEMBER_HEADER]))
            if (proof.name, proof.groups) != (None, (self._group,)):
                raise ProofError("the proof must be of that group alone")
            generation = require_timely(lineage, proof, now, 0)
        except (InputError, ProofError) as error:
            raise self._refusal(error) from None
        except (AlarmError, UnavailableError):
            raise web.HTTPServiceUnavailable(text="this relay cannot tell whether that generation counts\n") from None
        if proof.period < oldest_believed(schedule, now):
            raise self._refusal(f"the proof is for period {proof.period}, which is over")
        return proof, generation

    async def require_true(self, proof: Proof, generation: Parameters, digest: bytes) -> None:
        try:
            work = self._backlog.add(lambda: require_true(self._kems, generation, proof, Purpose.POST, digest))
            await asyncio.wrap_future(work)
        except ProofError as error:
            raise self._refusal(error) from None
        except BusyError as error:
            raise web.HTTPTooManyRequests(text=f"{error}\n", headers={"Retry-After": "1"}) from None
