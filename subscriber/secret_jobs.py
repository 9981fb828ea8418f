"""All that a home does about secrets, as a device and as a publisher. A home with none loads none of that code."""

import os
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

from keytide.reporting.errors import KeytideError, explain
from keytide.storage.config_file import may_list_secrets
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.secrets.status import SecretStatus
from keytide.subscriber.home.secrets.store import PUBLISHED
from keytide.subscriber.home.status import HomeStatus, read_status
from keytide.subscriber.opening.keyring import Keyring

if TYPE_CHECKING:
    from keytide.subscriber.publishing.press import Press
    from keytide.subscriber.secrets.keeper import Keeper


def publishes(home: Home) -> bool:
    return os.path.exists(home.path / PUBLISHED)


def keeper_of(keyring: Keyring, clock: Callable[[], float] = time.time) -> "Keeper":
    from keytide.subscriber.secrets.keeper import Keeper

    return Keeper(keyring, clock)


def press_of(keyring: Keyring, clock: Callable[[], float] = time.time) -> "Press":
    from keytide.subscriber.publishing.press import Press

    return Press(keyring, clock)


class SecretJobs:
    """For one command. What it has tried and failed at shows in `status`."""

    def __init__(self, keyring: Keyring, clock: Callable[[], float] = time.time) -> None:
        self._keyring, self._home, self._clock = keyring, keyring.home, clock
        self._keeper = keeper_of(keyring, clock) if may_list_secrets(self._home.path) else None
        self._secrets: tuple[SecretStatus, ...] | None = None
        self._failures: list[str] = []

    async def _publish(self) -> None:
        from keytide.subscriber.publishing.duties import Duties

        try:
            with closing(press_of(self._keyring, self._clock)) as press:
                await Duties(press).do_once()
        except KeytideError as error:
            self._failures.append(explain(error))

    async def do_all(self) -> None:
        """Once the updates have been fetched."""
        if publishes(self._home) and self._home.holdings().revoked_from is None:
            await self._publish()
        if self._keeper:
            self._secrets = await self._keeper.keep_once()

    async def do_with_no_network(self, bundled: Iterable[bytes] | None = None) -> None:
        if self._keeper:
            if bundled is not None:
                await self._keeper.take_from_a_bundle(bundled)
            self._secrets = await self._keeper.apply()

    def wants(self) -> set[bytes]:
        return self._keeper.wants() if self._keeper else set()

    def _publishing_faults(self) -> tuple[str, ...]:
        from keytide.subscriber.publishing.listing import publishing_faults

        try:
            with closing(press_of(self._keyring, self._clock)) as press:
                return publishing_faults(press)
        except KeytideError as error:
            return (explain(error),)

    def status(self) -> HomeStatus:
        secrets = self._keeper.status() if self._keeper and self._secrets is None else self._secrets
        faults = tuple(dict.fromkeys([*self._failures, *(self._publishing_faults() if publishes(self._home) else ())]))
        return replace(read_status(self._home, self._clock()), secrets=secrets or (), publishing_faults=faults)

    def close(self) -> None:
        if self._keeper:
            self._keeper.close()
