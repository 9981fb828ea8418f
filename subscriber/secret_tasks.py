"""The daemon's work on secrets. Each kind starts when the home first has one, so that other daemons stay small."""

import asyncio
from contextlib import closing
from typing import TYPE_CHECKING

from keytide.storage.config_file import may_list_secrets
from keytide.subscriber.home.status import HomeStatus
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.secret_jobs import SecretJobs, keeper_of, press_of, publishes

if TYPE_CHECKING:
    from keytide.subscriber.secrets.keeper import Keeper

_LOOK_EVERY = 2


class SecretTasks:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring, self._home = keyring, keyring.home
        self._keeper: Keeper | None = None

    async def restore(self) -> None:
        """Before the daemon says that it is ready, so that a service which starts after it finds its files."""
        if self._keeper is None and may_list_secrets(self._home.path):
            self._keeper = keeper_of(self._keyring)
            await self._keeper.write()

    def take_note_of_a_key(self) -> None:
        if self._keeper:
            self._keeper.take_note_of_a_key()

    async def _keep_forever(self) -> None:
        while self._keeper is None:
            await asyncio.sleep(_LOOK_EVERY)
            await self.restore()
        with closing(self._keeper):
            await self._keeper.keep_forever()

    async def _publish_forever(self) -> None:
        while not publishes(self._home):
            await asyncio.sleep(_LOOK_EVERY)
        from keytide.subscriber.publishing.duties import Duties

        with closing(press_of(self._keyring)) as press:
            await Duties(press).do_forever()

    async def run_forever(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_forever())
            tasks.create_task(self._publish_forever())

    def status(self) -> HomeStatus:
        with closing(SecretJobs(self._keyring)) as jobs:
            return jobs.status()
