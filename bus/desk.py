"""Where commands are handed in and their receipts are collected: on a bus, or through a relay."""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import Protocol

from keytide.bus.base import Bus, Log, scan
from keytide.bus.rotation.feed import BusFeed, RotationFeed
from keytide.reporting.errors import UnavailableError
from keytide.schemas.authority.commands import Receipt
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.topics import Lane, Topics

Believe = Callable[[bytes], Receipt | None]
"""Gives the receipt, if the authority has signed it."""

_BATCH = 250


def believing(lineage: Lineage) -> Believe:
    sound = [each.parameters for each in lineage.generations if not each.stolen]
    return lambda value: next(filter(None, (Receipt.genuine(value, parameters) for parameters in sound)), None)


class Desk(Protocol):
    @property
    def feed(self) -> RotationFeed: ...
    @property
    def events(self) -> Log: ...

    async def place(self) -> int:
        """The receipts of all later commands lie here or beyond."""
        ...

    async def earlier_receipt(self, command_id: bytes, place: int, believe: Believe) -> Receipt | None: ...

    async def exchange(
        self, commands: Mapping[bytes, bytes], place: int, believe: Believe, timeout: float
    ) -> dict[bytes, Receipt]:
        """Both go by the commands' ids. It gives up, with those that it has, once none has come for `timeout` s.

        It raises `DeniedError` only if no command can have arrived.
        """
        ...

    async def close(self) -> None: ...


class BusDesk:
    """With no `lane`, it uses the operators' own topic."""

    def __init__(self, bus: Bus, topics: Topics, lane: Lane | None) -> None:
        self.events, self.feed = bus, BusFeed(bus, topics)
        self._bus, self._partition = bus, lane or 0
        self._commands = topics.commands if lane is None else topics.relayed
        self._receipts = topics.receipts if lane is None else topics.relayed_receipts

    async def place(self) -> int:
        return (await self._bus.bounds(self._receipts, 0)).stop

    async def earlier_receipt(self, command_id: bytes, place: int, believe: Believe) -> Receipt | None:
        held = await self._bus.bounds(self._receipts, 0)
        async for records in scan(
            self._bus, self._receipts, 0, range(place if place in held else held.start, held.stop)
        ):
            for receipt in filter(None, (believe(each.value) for each in records if command_id in each.value)):
                if receipt.command_id == command_id:
                    return receipt
        return None

    async def exchange(
        self, commands: Mapping[bytes, bytes], place: int, believe: Believe, timeout: float
    ) -> dict[bytes, Receipt]:
        records = [(int(self._partition), command) for command in commands.values()]
        for start in range(0, len(records), _BATCH):
            await self._bus.append(self._commands, records[start : start + _BATCH])
        receipts, deadline = dict[bytes, Receipt](), time.monotonic() + timeout
        while len(receipts) < len(commands) and (remaining := deadline - time.monotonic()) > 0:
            try:
                found = await self._bus.read(self._receipts, 0, place, remaining)
            except UnavailableError:
                await asyncio.sleep(0.5)  # The commands are sent, so it is worth waiting out a broker's restart.
                continue
            for record in found:
                place, receipt = record.offset + 1, believe(record.value)
                if receipt and receipt.command_id in commands and receipt.command_id not in receipts:
                    receipts[receipt.command_id], deadline = receipt, time.monotonic() + timeout
        return receipts

    async def close(self) -> None:
        await self._bus.close()
