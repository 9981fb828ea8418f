"""Revokes and enrols from a machine that has no master key, by signed commands on the bus."""

import os
import time
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn, Self

from keytide.authority.master import check_recipient
from keytide.bus.address import open_bus
from keytide.bus.blocking import BlockingBus
from keytide.schemas.commands import Command, Order, Receipt
from keytide.schemas.errors import RefusedError, UnavailableError
from keytide.schemas.names import canonical, canonical_groups, several
from keytide.schemas.outputs import open_output
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import Moment, format_time
from keytide.schemas.signing import SigningKey
from keytide.schemas.streams import StrPath
from keytide.schemas.text import counted, quoted
from keytide.schemas.topics import Topics

_LIFETIME = 3600
_BATCH = 250


class Operator:
    """`timeout` is how long to wait without any receipt coming. A command stays valid for an hour."""

    def __init__(self, params: StrPath, bus: StrPath, key: StrPath | SigningKey, *, timeout: float = 30) -> None:
        self.parameters = Parameters.load(params)
        self.topics = Topics(self.parameters)
        self._key = key if isinstance(key, SigningKey) else SigningKey.load(key)
        self._timeout = timeout
        self._bus = BlockingBus(open_bus(bus))

    def __reduce__(self) -> NoReturn:
        raise TypeError("an Operator holds connections, and is not sent to other processes; make one there")

    def order(self, action: str, name: str, **details: Any) -> Order:
        # Rounded up, so that a key issued in this very millisecond is not taken for a newer one.
        now, key = int(time.time() * 1000) + 1, self._key
        order = Order(
            self.parameters.fingerprint,
            key.public_bytes,
            os.urandom(16),
            now,
            now + _LIFETIME * 1000,
            action,
            canonical(name),
            **details,
        )
        return order.signed(key)

    def revoke_command(self, name: str) -> bytes:
        """The bytes to write to `topics.commands`, for a system that has a Kafka producer of its own."""
        return Command.holding(self.order("revoke", name), self.parameters).encode()

    def revoke(self, names: str | Iterable[str], *, at: Moment | None = None) -> list[Receipt]:
        """One receipt for each name, in order. Each name stands alone: look at `refusal`."""
        period = None if at is None else self.parameters.schedule.choose(time.time(), at)
        return self.submit([self.order("revoke", name, period=period) for name in several(names)])

    def enroll(
        self,
        name: str,
        output: StrPath,
        *,
        wrap_to: str,
        groups: str | Iterable[str] = (),
        reissue: bool = False,
        force: bool = False,
    ) -> Receipt:
        """Writes the key file, which only the device's age identity opens. Raises `RefusedError` on a refusal."""
        check_recipient(wrap_to)
        order = self.order("enroll", name, groups=canonical_groups(groups), reissue=reissue, wrap_to=wrap_to)
        with open_output(output, replace=force) as file:
            (receipt,) = self.submit([order])
            if receipt.wrapped_key is None:
                raise RefusedError(f"{quoted(order.name)}: {receipt.reason}")
            file.write(receipt.wrapped_key)
        return receipt

    def submit(self, orders: Sequence[Order]) -> list[Receipt]:
        offset = self._bus.bounds(self.topics.receipts).stop
        for start in range(0, len(orders), _BATCH):
            commands = [Command.holding(order, self.parameters) for order in orders[start : start + _BATCH]]
            self._bus.append(self.topics.commands, [(0, command.encode()) for command in commands])
        waiting, receipts = {order.id for order in orders}, {}
        deadline = time.monotonic() + self._timeout
        while waiting:
            remaining = deadline - time.monotonic()
            if remaining <= 0:
                raise UnavailableError(
                    f"no receipt came for {counted(len(waiting), 'command')} within {self._timeout:g} s; is "
                    f"`keytide serve` running? A worker may still act until {format_time(orders[-1].expires_ms / 1000)}"
                )
            try:
                records = self._bus.run(self._bus.bus.read(self.topics.receipts, 0, offset, remaining))
            except UnavailableError:
                time.sleep(0.5)  # The commands are sent, so it is worth waiting out a broker's restart.
                continue
            for record in records:
                offset = record.offset + 1
                receipt = Receipt.genuine(record.value, self.parameters)
                if receipt and receipt.command_id in waiting:
                    waiting.remove(receipt.command_id)
                    receipts[receipt.command_id] = receipt
                    deadline = time.monotonic() + self._timeout
        return [receipts[order.id] for order in orders]

    def close(self) -> None:
        self._bus.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
