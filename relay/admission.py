"""Who may post messages, commands and secrets, how large and how often."""

import hmac
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from keytide.network.clients import client_of
from keytide.schemas import limits

_CLIENTS = 50_000
_BURST_SECONDS = 4
_BYTES_OF_ONE = 64 * limits.KIB


@dataclass(frozen=True)
class MessageLimits:
    """What a relay takes from senders: the largest `size`, a `rate` for each, and the `token` that they must give."""

    size: int = limits.BUS_RECORD_SIZE
    rate: float = 50
    """Messages a second from each client. A large one counts once more for each 64 KiB."""
    token: str | None = field(default=None, repr=False)
    proxies: int = 0
    """How many proxies in front of the relay each add an address to `X-Forwarded-For`."""
    current_token: Callable[[], str] | None = field(default=None, repr=False, compare=False)
    """In place of `token`, for one that can be renewed."""
    members_of: str | None = None
    """Take mail only from live members of this group. The relay does not learn which of them posts."""

    def allows(self, authorization: str) -> bool:
        """Whether this value of the header `Authorization` may post."""
        given, token = (
            authorization.encode(errors="replace"),
            self.current_token() if self.current_token else self.token,
        )
        return token is None or hmac.compare_digest(given, f"Bearer {token}".encode())

    def client(self, peer: str, forwarded: list[str]) -> str:
        """The address that the rate is counted for."""
        return client_of(peer, forwarded, self.proxies)


@dataclass(frozen=True)
class CommandLimits:
    """What a relay takes from operators and joining devices: a `rate` for each, behind so many `proxies`."""

    rate: float = 50
    """Commands a second from each client, and as many joins."""
    proxies: int = 0


@dataclass(frozen=True)
class SecretLimits:
    """What a relay takes from publishers of secrets: a `rate` for each client, behind so many `proxies`."""

    rate: float = 50
    """Records a second. A large one counts once more for each 64 KiB."""
    proxies: int = 0
    publishers: tuple[str, ...] = ()
    """Take them from these names only. By default any live key may publish under its own name."""


class Rates:
    """A bucket of credit for each recent client."""

    def __init__(self, rate: float) -> None:
        self._rate, self._burst = rate, max(1, rate * _BURST_SECONDS)
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def pause_for(self, client: str, size: int) -> float:
        """0 if it may send now, which is then charged. Otherwise the seconds until it may."""
        now = time.monotonic()
        credit, then = self._buckets.pop(client, (self._burst, now))
        credit = min(self._burst, credit + (now - then) * self._rate)
        may_send = credit >= 1
        self._buckets[client] = (credit - (1 + size // _BYTES_OF_ONE) * may_send, now)
        if len(self._buckets) > _CLIENTS:
            self._buckets.popitem(last=False)
        return 0 if may_send else (1 - credit) / self._rate
