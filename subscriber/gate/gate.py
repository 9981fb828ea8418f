"""A gate, for a web application to call."""

import asyncio
import logging
import os
import time
from collections.abc import Callable
from typing import NoReturn, Self

from keytide.proofs.authors import Authors, Names
from keytide.proofs.tokens import TokenPolicy, bare_token
from keytide.reporting.errors import InputError, UnavailableError, explain
from keytide.runtime.forking import ProcessLock
from keytide.runtime.loops import LoopThread
from keytide.schemas import limits
from keytide.schemas.periods import format_duration, to_length
from keytide.schemas.proofs.proof import Author
from keytide.subscriber.gate.keeper import DoubtError, Keeper, Screened
from keytide.subscriber.gate.lookout import Lookout
from keytide.subscriber.gate.own_key import check_is_a_gate
from keytide.subscriber.opening.keyring import Keyring

log = logging.getLogger("keytide.gate")

_POLL = 0.02
_START_AGAIN_AFTER = 5


class Gate:
    """Lets live keys pass, and refuses a revoked one within seconds. Get one from `Subscriber.gate`.

    Threads can share it. From its first use, a thread of its own follows the home's bus, also in a forked child.
    """

    def __init__(
        self,
        keyring: Keyring,
        audience: str,
        from_groups: Names = None,
        *,
        allow_anonymous: bool = False,
        max_age: int | str = 0,
        clock: Callable[[], float] = time.time,
    ) -> None:
        """Use `Subscriber.gate`."""
        check_is_a_gate(keyring.home)
        if to_length(max_age) > limits.NOTICE_AGE:
            raise InputError(f"a gate's --max-age is at most {format_duration(limits.NOTICE_AGE)}")
        policy = TokenPolicy(audience, Authors.of(None, from_groups), allow_anonymous)
        self.keeper = Keeper(keyring, policy, to_length(max_age), clock)
        self.lookout = Lookout(keyring, self.keeper)
        self._threads: dict[int, LoopThread] = {}
        """By process. A forked child has its parent's loop, but not the thread that runs it."""
        self._starting, self._is_closed = ProcessLock(), False

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Gate is not sent to other processes; call `Subscriber.gate` there")

    async def _look_out(self) -> None:
        while True:
            try:
                await self.lookout.run()
            except Exception as error:
                while isinstance(error, ExceptionGroup):
                    error = error.exceptions[0]
                log.error("the gate refuses everyone, and will start again: %s", explain(error))
                await asyncio.sleep(_START_AGAIN_AFTER)

    def _start(self) -> None:
        if os.getpid() in self._threads:
            return
        with self._starting:
            if self._is_closed:
                raise UnavailableError("this gate has been closed")
            if os.getpid() not in self._threads:
                self.lookout.start_afresh()
                thread = LoopThread()
                thread.start(self._look_out())
                self._threads[os.getpid()] = thread

    def check(self, token: str | bytes | None) -> Author:
        """Says who is asking, or raises. A new token takes a few milliseconds, and one that it knows microseconds.

        It may wait up to five seconds, for the notices at its start or for an update, so async code should call it
        through `asyncio.to_thread`.

        Args:
            token: The token, or the whole value of an `Authorization` header, as text or bytes.

        Returns:
            The name, and the groups that the token proves.

        Raises:
            ProofError: The token is refused. Answer 401, and keep the reason for your log.
            UnavailableError: The gate cannot tell. Answer 503.
        """
        self._start()
        text = token.decode(errors="replace") if isinstance(token, bytes) else token or ""
        found = self.keeper.screen(bare_token(text))
        true = self.keeper.prove(found) if isinstance(found, Screened) else found
        while True:
            try:
                return self.keeper.admit(true)
            except DoubtError:
                if not self.lookout.may_know_soon:
                    raise
            time.sleep(_POLL)

    def fault(self) -> str | None:
        """Says why the gate is not ready, for your own health check. None means that it is."""
        self._start()
        return self.lookout.fault()

    async def serve(self, listen: str, *, proxies: int = 1) -> None:
        """Answers a proxy's questions at `/check`, as `keytide gate` does, until it is cancelled.

        Args:
            listen: `HOST:PORT`, or several with commas between them.
            proxies: How many in front each add an address to `X-Forwarded-For`. Clients take turns by address.

        Raises:
            InputError: It is no address.
            UnavailableError: It cannot listen there. Faults of the bus are waited out.
        """
        from keytide.subscriber.gate.server import serve

        await serve(self.keeper, self.lookout, listen, proxies)

    def close(self) -> None:
        """Stops following the bus."""
        with self._starting:
            self._is_closed, thread = True, self._threads.pop(os.getpid(), None)
        if thread:
            thread.stop()

    def __enter__(self) -> Self:
        self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
