"""Keeps a home's secrets current: once, from a bundle, or for as long as a daemon runs."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

from keytide.reporting.errors import KeytideError, explain
from keytide.reporting.text import quoted
from keytide.runtime.retry import Retry
from keytide.runtime.sleeping import sleep
from keytide.schemas.secrets.record import claimed_tag
from keytide.subscriber.home.secrets.status import SecretState, SecretStatus
from keytide.subscriber.home.turns import in_turn
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.secrets.applying import Applier
from keytide.subscriber.secrets.config import SecretsConfig, load_secrets
from keytide.subscriber.secrets.fetching import TURN, Fetcher
from keytide.subscriber.secrets.reloading import Reloader
from keytide.subscriber.secrets.status import NOT_LOOKED_FOR, read_secrets
from keytide.subscriber.secrets.vault import Interests, Offers, Vault

log = logging.getLogger("keytide.subscriber")

_CHECK_EVERY = 2
"""Seconds between two looks at the configuration and the files."""


def _interests(config: SecretsConfig) -> Interests:
    return {each.place: each.max_age for each in sorted(config.wanted, key=lambda each: each.max_age)}


async def _until(event: asyncio.Event, seconds: float) -> None:
    """It also ends when the machine wakes from a suspend."""
    waits = [asyncio.ensure_future(event.wait()), asyncio.ensure_future(sleep(seconds))]
    try:
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for each in waits:
            each.cancel()
    event.clear()


class Keeper:
    def __init__(self, keyring: Keyring, clock: Callable[[], float] = time.time) -> None:
        self._home, self.vault = keyring.home, Vault(keyring, clock)
        self._applier = Applier(self.vault)
        self._config = load_secrets(self._home)
        self._reloader = Reloader(self._home, self._applier, lambda: self._config)
        self._to_fetch, self._to_write = asyncio.Event(), asyncio.Event()
        self._said: dict[str, str | None] = {}

    def status(self) -> tuple[SecretStatus, ...]:
        return read_secrets(self.vault, self._applier, self._config)

    async def write(self) -> None:
        """It needs no network."""
        config = self._config
        try:
            async with in_turn(TURN, self._home.path):
                await asyncio.to_thread(self._applier.write, config)
        except (KeytideError, OSError) as error:
            self._applier.faults = dict.fromkeys((each.path for each in config.wanted), explain(error))

    async def apply(self) -> tuple[SecretStatus, ...]:
        """Whatever fails shows in the result."""
        await self.write()
        with suppress(KeytideError):
            await self._reloader.run_all()
        return self.status()

    async def keep_once(self) -> tuple[SecretStatus, ...]:
        """A secret that could not be looked for is stale, however recent the look before."""
        interests, unknown = _interests(self._config), dict[bytes, str]()
        fetcher = Fetcher(self.vault)
        try:
            unknown = (await fetcher.look(interests)).unknown if interests else {}
        except (KeytideError, OSError) as error:
            unknown = {place.tag: explain(error) for place in interests}
        finally:
            await fetcher.close()
        doubts = {str(each.path): unknown.get(each.place.tag) for each in self._config.wanted}
        return tuple(_in_doubt(each, doubts.get(each.path or "")) for each in await self.apply())

    async def take_from_a_bundle(self, values: Iterable[bytes]) -> None:
        offers, offered = Offers(self.vault, _interests(self._config)), set[bytes | None]()
        for value in values:
            offers.take([value])
            offered.add(claimed_tag(value))
        for tag in offers.standings:
            if tag in offered and not offers.has_met_a_false_one(tag):
                offers.read_whole(tag)
            else:
                offers.failed(tag, "the last bundle had none", is_lacking=True)
        async with in_turn(TURN, self._home.path):
            offers.store()

    def wants(self) -> set[bytes]:
        return {each.place.tag for each in self._config.wanted}

    def take_note_of_a_key(self) -> None:
        self._to_write.set()
        self._to_fetch.set()

    async def _fetch_forever(self) -> None:
        fetcher, retry = Fetcher(self.vault), Retry(log)
        try:
            while True:
                interests, pause = _interests(self._config), 60.0
                async with retry():
                    if interests:
                        await fetcher.wait_for_news(interests)
                        self._to_write.set()
                        pause = fetcher.pause()
                await _until(self._to_fetch, 0 if retry.fault else pause)
        finally:
            await fetcher.close()

    def _say_what_has_changed(self) -> None:
        """A reload that is under way is no fault yet, and one that has failed is logged where it is tried again."""
        for each in self.status():
            where = each.path or each.fault or ""
            is_reloading = each.state is SecretState.NOT_APPLIED and not self._applier.faults
            if each.fault != self._said.get(where) and not is_reloading and each.fault != NOT_LOOKED_FOR:
                self._said[where] = each.fault
                if each.fault:
                    log.warning("the secret %s is %s: %s", quoted(each.name), each.state, each.fault)

    async def _write_forever(self, tasks: asyncio.TaskGroup) -> None:
        retry = Retry(log)
        while True:
            await _until(self._to_write, _CHECK_EVERY)
            async with retry():
                config, before = await asyncio.to_thread(load_secrets, self._home), self._config
                self._config = config
                if config != before:
                    self._to_fetch.set()
                await self.write()
                self._reloader.start_those_due(tasks, self._to_write.set)
                await asyncio.to_thread(self._say_what_has_changed)

    async def keep_forever(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._fetch_forever())
            tasks.create_task(self._write_forever(tasks))

    def close(self) -> None:
        self.vault.close()


def _in_doubt(status: SecretStatus, doubt: str | None) -> SecretStatus:
    if doubt and status.state is SecretState.CURRENT:
        return replace(status, state=SecretState.STALE, fault=f"cannot tell whether there is a newer value: {doubt}")
    return status
