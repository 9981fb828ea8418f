"""Revokes and enrols from a machine that has no master key, by signed commands on the bus."""

import logging
import os
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn, Self

from keytide.authority.enrolment.single import check_planned
from keytide.authority.enrolment.unfinished import marker_name, place_beside, read_marker, saying_what_changed
from keytide.authority.keys.master_key import check_recipient
from keytide.authority.revocation_rules import period_asked_for
from keytide.authority.tickets.terms import NewTicket, Wanted, draw, parse_id
from keytide.bus.base import BusRecord, DeniedError, Unknown, scan
from keytide.bus.blocking import Blocking
from keytide.bus.desk import believing
from keytide.bus.opening import open_desk
from keytide.bus.rotation.link_reader import describe_blindness
from keytide.reporting.errors import RefusedError, UnavailableError, about
from keytide.reporting.text import counted, quoted, redacted
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.commands import (
    CANCEL_TICKET,
    ENROLL,
    ENROLL_KEEPING,
    MAKE_TICKET,
    NO_NAME,
    REFUSALS,
    REVOKE,
    Command,
    Extras,
    Order,
    Receipt,
    RevocationEvent,
)
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.codec.records import Record
from keytide.schemas.names import canonical, canonical_groups, holder_id, label_or_none, several
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import Moment, format_time
from keytide.schemas.rotation.lineage import Lineage, genuine_in
from keytide.schemas.topics import Lane, Topics
from keytide.storage.outputs import open_output, write_secret
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.authority")

_LIFETIME = 3600


@frozen(repr=False)
class _Sent(Record):
    """The marker of a remote enrolment."""

    KIND = "sent"
    MAX_SIZE = 2 * limits.COMMAND_SIZE

    order: bytes
    offset: int
    """Its receipt lies here or later."""


class Operator:
    """Revokes and enrols from a machine that has no master key, by signed commands that a worker answers.

    Args:
        params: The authority's `params.pub`.
        bus: Kafka, the path of an embedded bus, or a relay that takes commands.
        key: A signing key that the authority has added as an operator, or its file.
        timeout: How many seconds to wait without any receipt coming. A command stays valid for an hour.

    Raises:
        InputError: A file or the address is not acceptable.
    """

    def __init__(self, params: StrPath, bus: StrPath, key: StrPath | SigningKey, *, timeout: float = 30) -> None:
        self.lineage = Lineage.load(params)
        self.parameters = self.lineage.base
        self.topics = Topics(self.parameters)
        self._key = key if isinstance(key, SigningKey) else SigningKey.load(key)
        self._timeout = timeout
        self._desk, self._address = open_desk(bus, self.parameters, Lane.OPERATORS), bus
        self._blocking = Blocking(self._desk.close)

    def __reduce__(self) -> NoReturn:
        raise TypeError("an Operator holds connections, and is not sent to other processes; make one there")

    def _follow_links(self) -> None:
        """Where they cannot be read it goes on, since the workers read a command to any generation."""
        answer = self._blocking.run(self._desk.feed.records())
        if not isinstance(answer, Unknown):
            self.lineage = self.lineage.extended(answer)
        elif not answer.is_usual:
            log.warning("%s", describe_blindness(answer))
        self.lineage.check_no_alarm()

    def _addressee(self) -> Parameters:
        """The oldest generation that is not retired: every worker has its key."""
        return next(each.parameters for each in self.lineage.generations if each.retired_from is None)

    def _command(self, order: Order) -> bytes:
        generation = self.lineage.with_fingerprint(order.fingerprint)
        return Command.holding(order, generation.parameters if generation else self._addressee()).encode()

    def order(self, action: str, name: str, **details: Any) -> Order:
        """Makes and signs one order. It is no part of the public API, like `submit`."""
        # Rounded up, so that a key issued in this very millisecond is not taken for a newer one.
        now, key = int(time.time() * 1000) + 1, self._key
        self.parameters.schedule.check_clock(now / 1000, self.parameters.first_period)
        order = Order(
            self._addressee().fingerprint,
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
        """Makes a command for a system that writes to `topics.commands` with a Kafka producer of its own.

        Args:
            name: The name to revoke.

        Raises:
            InputError: The name is not acceptable.
        """
        return self._command(self.order("revoke", name))

    def revoke(
        self, names: str | Iterable[str], *, at: Moment | None = None, device: str | None = None
    ) -> list[Receipt]:
        """Revokes names. Each stands alone, so look at the `refusal` of each receipt.

        Args:
            names: One name, or several.
            at: Let the keys expire with the period that holds this time.
            device: Only the device with this label. The one with none is `default`.

        Returns:
            One receipt for each name, in order.

        Raises:
            InputError: A name or the time is not acceptable.
            UnavailableError: The bus cannot be reached, or no receipt came. A worker may still act.
            AlarmError: Two links lead from one generation.
        """
        return self.revoke_targets([(name, label_or_none(device)) for name in several(names)], at)

    def revoke_targets(self, targets: Sequence[tuple[str, str | None]], at: Moment | None) -> list[Receipt]:
        """`revoke`, with a device for each name. It is no part of the public API."""
        period = period_asked_for(self.parameters.schedule, time.time(), at)
        self._follow_links()
        return self.submit(
            [
                self.order(REVOKE, name, period=period, packed_extras=Extras(device=label).packed)
                for name, label in targets
            ]
        )

    def _carried_out(self, action: str, extras: Extras, subject: str) -> Receipt:
        (receipt,) = self.submit([self.order(action, NO_NAME, packed_extras=extras.packed)])
        if receipt.refusal:
            raise RefusedError(f"{subject}: {receipt.reason}")
        return receipt

    def create_ticket(
        self,
        relay: StrPath | None = None,
        *,
        name: str | None = None,
        names: str | None = None,
        groups: str | Iterable[str] = (),
        uses: int = 1,
        expires: int | str = "7d",
        add_device: bool = False,
    ) -> NewTicket:
        """Makes a ticket, within this operator's own limits. It draws on its uses, and ends when it is removed.

        Args:
            relay: Where the device joins, and then gets its updates. The default is this operator's own address.
            name: The one name that it is for.
            names: In place of that, a pattern such as `pump-*`.
            groups: The groups that its keys are in.
            uses: How many keys it can enrol.
            expires: How long it lasts, in seconds or as text.
            add_device: Let it add a device to `name`, if that is enrolled already.

        Raises:
            InputError: An argument is not acceptable.
            RefusedError: The authority has refused.
            UnavailableError: The bus cannot be reached, or no receipt came. Nobody has such a ticket, so try again.
            AlarmError: Two links lead from one generation.
        """
        self._follow_links()
        address = relay or redacted(os.fspath(self._address))  # The operator's own login is not for devices.
        terms, ticket = draw(self.lineage, address, Wanted(name, names, groups, uses, expires, add_device))
        self._carried_out(MAKE_TICKET, Extras(terms=terms.encode()), quoted(terms.name or terms.pattern or ""))
        return ticket

    def cancel_ticket(self, ticket_id: str, *, revoke: bool = False) -> Receipt:
        """Ends a ticket.

        Args:
            ticket_id: Its id.
            revoke: Also revoke every key that it has enrolled.

        Returns:
            The receipt. It has an `effective_period` if any key is revoked.

        Raises:
            InputError: It is no id.
            RefusedError: The authority has refused.
            UnavailableError: The bus cannot be reached, or no receipt came. A worker may still act.
            AlarmError: Two links lead from one generation.
        """
        identifier = parse_id(ticket_id)
        self._follow_links()
        return self._carried_out(CANCEL_TICKET, Extras(ticket_id=identifier, revokes=revoke), identifier.hex())

    def enroll(
        self,
        name: str,
        output: StrPath,
        *,
        wrap_to: str,
        groups: str | Iterable[str] = (),
        reissue: bool = False,
        keep_groups: bool = False,
        force: bool = False,
        planned: bool = False,
        device: str | None = None,
    ) -> Receipt:
        """Has a key issued, and writes its file, which only the device's own key opens.

        If it is interrupted, the same call finishes it, for as long as the bus keeps the receipt.

        Args:
            name: The name that senders will encrypt to.
            output: The key file to write.
            wrap_to: The device's age or SSH public key.
            groups: The groups that the key is in.
            reissue: Revoke the name's live key, and issue a new one.
            keep_groups: Add the groups of the name's last key.
            force: Replace the file if it exists.
            planned: With `reissue`: the old key is not stolen, so gates take the name until the next period.
            device: A label, for one of several devices of the name.

        Raises:
            InputError: A name, a group, the file or `wrap_to` is not acceptable.
            RefusedError: The authority has refused.
            UnavailableError: The bus cannot be reached, or no receipt came. A worker may still act.
            AlarmError: Two links lead from one generation.
        """
        details = {"groups": canonical_groups(groups), "reissue": reissue, "wrap_to": check_recipient(wrap_to)}
        check_planned(planned=planned, reissue=reissue)
        self._follow_links()
        extras = Extras(planned, label_or_none(device))
        order = self.order(ENROLL_KEEPING if keep_groups else ENROLL, name, **details, packed_extras=extras.packed)
        whose = holder_id(order.name, extras.device or "")
        marker = place_beside(output, marker_name("order", self.parameters.id, order.action, whose, details))
        receipts: list[Receipt] = []

        def forget() -> None:
            if marker:
                marker.unlink(missing_ok=True)

        def what_changed() -> str | None:
            if receipts and receipts[0].refusal:
                return None
            can_resume = marker is not None and marker.exists()
            if not can_resume and not receipts:
                return None if marker else f"{quoted(order.name)} may be enrolled; if so, run it again with --reissue"
            state = f"is enrolled on leaf {receipts[0].leaf}" if receipts else "may be enrolled"
            revoked = ", with any older key revoked" if reissue else ""
            cure = "run the same command again to finish" if can_resume else "run it again with --reissue"
            return f"{quoted(order.name)} {state}{revoked}, but its key file is not written; {cure}"

        # Once the key may have left, the same order must not bring it back.
        with saying_what_changed(what_changed), open_output(output, replace=force, before_placing=forget) as file:
            receipts.append(self._take_up(marker) or self._send_noted(order, marker))
            if receipts[0].wrapped_key is None:
                forget()
                raise RefusedError(f"{quoted(order.name)}: {receipts[0].reason or REFUSALS['no-master-key']}")
            file.write(receipts[0].wrapped_key)
        return receipts[0]

    def _send_noted(self, order: Order, marker: Path | None) -> Receipt:
        place = self._blocking.run(self._desk.place())
        if marker:
            write_secret(marker, _Sent(order.encode(), place).encode(), replace=True)
        return self._exchange([order], place)[0]

    def _take_up(self, marker: Path | None) -> Receipt | None:
        """The key that an interrupted call was sent. None if there is none, or it has been revoked since."""
        if not (data := read_marker(marker)):
            return None
        with about(marker):
            sent = _Sent.decode(data)
            order = Order.decode(sent.order)
        addressed = self.lineage.with_fingerprint(order.fingerprint)
        if addressed is None or addressed.stolen:
            return None  # No worker carries it out, and a thief could have signed its receipt.
        place = self._blocking.run(self._desk.place())
        receipt = self._blocking.run(self._desk.earlier_receipt(order.id, sent.offset, believing(self.lineage)))
        if receipt is None and time.time() * 1000 < order.expires_ms:
            (receipt,) = self._exchange([order], place)  # It acts once, however often it is sent.
        if receipt is None or receipt.refusal or self._is_revoked(receipt.leaf, order.fingerprint):
            return None
        return receipt

    async def _all_events(self) -> list[BusRecord]:
        events, topic = self._desk.events, self.topics.events
        return [record async for batch in scan(events, topic, 0, await events.bounds(topic, 0)) for record in batch]

    def _is_revoked(self, leaf: int | None, fingerprint: bytes) -> bool:
        """An operator need not have the right to the events. Any other fault is raised."""
        try:
            records = self._blocking.run(self._all_events())
        except DeniedError as error:
            log.warning("cannot tell whether the key of the interrupted run has been revoked since: %s", error)
            return False
        generation = self.lineage.with_fingerprint(fingerprint)
        place = (generation.number if generation else 1, leaf)
        events = (genuine_in(self.lineage, RevocationEvent, record.value) for record in records)
        return any(event and (event.generation, event.leaf) == place for event in events)

    def submit(self, orders: Sequence[Order]) -> list[Receipt]:
        """Sends orders, and waits for their receipts."""
        return self._exchange(orders, self._blocking.run(self._desk.place()))

    def _exchange(self, orders: Sequence[Order], place: int) -> list[Receipt]:
        commands = {order.id: self._command(order) for order in orders}
        receipts = self._blocking.run(self._desk.exchange(commands, place, believing(self.lineage), self._timeout))
        if missing := len(commands) - len(receipts):
            answered = f" ({len(receipts):,} did; sending all again is harmless)" if receipts else ""
            raise UnavailableError(
                f"no receipt came for {counted(missing, 'command')} within {self._timeout:g} s{answered}; is "
                f"`keytide serve` running? A worker may still act until {format_time(orders[-1].expires_ms / 1000)}"
            )
        return [receipts[order.id] for order in orders]

    def close(self) -> None:
        """Closes the connection to the bus."""
        self._blocking.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
