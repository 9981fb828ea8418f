"""Joins and operators' orders with no worker in between, and a stand-in for the worker's readers."""

import os
import threading
from contextlib import contextmanager
from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from keytide.authority.service.commands import answer_commands
from keytide.authority.tickets.terms import Wanted, draw
from keytide.schemas.authority.commands import Command, Extras, Order, Receipt
from keytide.schemas.authority.ticket import Ticket
from keytide.schemas.codec import bech32
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.topics import Lane
from keytide.subscriber import Subscriber


class AgeKey:
    def __init__(self):
        secret = os.urandom(32)
        self.text = bech32.encode("age-secret-key-", secret).upper() + "\n"
        self.public = bech32.encode("age", X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw())


def _addressee(fleet):
    return next(each.parameters for each in fleet.lineage.generations if each.retired_from is None)


def join_order(fleet, ticket, name, wrap_to=None, device=None, **changes):
    """As `join` makes it, but with no check of its own."""
    key, extras = Ticket.find_in(ticket.text).key, Extras(device=device).packed
    order = Order(_addressee(fleet).fingerprint, key.public_bytes, os.urandom(16), 0, 0, "enroll", name)
    return replace(order, wrap_to=wrap_to or AgeKey().public, packed_extras=extras, **changes).signed(key)


def command_of(fleet, order):
    return Command.holding(order, fleet.lineage.with_fingerprint(order.fingerprint).parameters).encode()


def deliver(fleet, *orders, lane=Lane.TICKETS, worker=None):
    """The receipt of each, or None."""
    topic = fleet.topics.receipts if lane is None else fleet.topics.relayed_receipts
    worker = worker or fleet.authority
    bus = worker.bus_copy.bus
    start = bus.bounds(topic, 0).stop
    answer_commands(worker, [command_of(fleet, order) for order in orders], lane)
    found = [Receipt.decode(each.value) for each in bus.scan(topic, 0, range(start, bus.bounds(topic, 0).stop))]
    return [next((each for each in found if each.command_id == order.id), None) for order in orders]


def refusal(fleet, ticket, name, *arguments, **options):
    """Asks to join. None means that a key came."""
    (receipt,) = deliver(fleet, join_order(fleet, ticket, name, *arguments, **options))
    assert bool(receipt.refusal) != bool(receipt.wrapped_key)
    return receipt.refusal


def joined(fleet, ticket, name, device=None, key=None):
    """A device with the key that the ticket brings."""
    key, path = key or AgeKey(), fleet.path / f"joined-{len(fleet.opened)}"
    (receipt,) = deliver(fleet, join_order(fleet, ticket, name, key.public, device))
    assert receipt.wrapped_key, receipt.refusal
    identity, key_file = path.with_suffix(".txt"), path.with_suffix(".key")
    identity.write_text(key.text), key_file.write_bytes(receipt.wrapped_key)
    fleet.opened.append(Subscriber.create(path, key_file, identity=identity))
    return fleet.opened[-1]


def live(fleet):
    draft = fleet.authority.ledger.draft("test")
    return [holder.title for holder in fleet.authority.holders() if draft.is_live(holder)]


def states(fleet):
    return {each.id: (each.state, each.used) for each in fleet.authority.tickets()}


class DatedOperator:
    """It dates its orders by the fleet's clock. Each method gives a refusal, or None."""

    def __init__(self, fleet, label="ops", **limits):
        self.fleet, self.key, self.ticket = fleet, SigningKey.generate(), None
        fleet.authority.add_operator(label, self.key.public, **limits)

    def order(self, action, name="-", extras=None, **details):
        now, packed = int(self.fleet.clock() * 1000) + 1, (extras or Extras()).packed
        about = (self.key.public_bytes, os.urandom(16), now, now + 60_000, action, name)
        return Order(_addressee(self.fleet).fingerprint, *about, packed_extras=packed, **details).signed(self.key)

    def ask(self, *arguments, **details):
        return deliver(self.fleet, self.order(*arguments, **details), lane=None)[0].refusal

    def enroll(self, name, device=None, action="enroll", **details):
        return self.ask(action, name, Extras(device=device), wrap_to=AgeKey().public, **details)

    def revoke(self, name, device=None):
        return self.ask("revoke", name, Extras(device=device))

    def make_ticket(self, name=None, names=None, groups=(), uses=1, expires="7d", add_device=False):
        """It is then in `ticket`."""
        wanted = Wanted(name, names, groups, uses, expires, add_device)
        terms, self.ticket = draw(self.fleet.lineage, self.fleet.bus_url, wanted)
        return self.ask("make-ticket", extras=Extras(terms=terms.encode()))

    def cancel(self, ticket, revokes=False):
        return self.ask("cancel-ticket", extras=Extras(ticket_id=bytes.fromhex(ticket.id), revokes=revokes))


@contextmanager
def answering(fleet):
    """Answers both lanes from their start. It starts and stops at once, which a whole worker does not."""
    done, topic, faults = threading.Event(), fleet.topics.relayed, []

    def work():
        places = dict.fromkeys(Lane, 0)
        try:
            while not done.wait(0.02):
                for lane in Lane:
                    end = fleet.bus.bounds(topic, lane).stop
                    if values := [each.value for each in fleet.bus.scan(topic, lane, range(places[lane], end))]:
                        answer_commands(fleet.authority, values, lane)
                    places[lane] = end
        except Exception as error:
            faults.append(error)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    assert not faults
