from dataclasses import replace

from keytide.authority.service import strangers
from keytide.authority.service.commands import answer_commands
from keytide.authority.tickets.offering import offer_joining
from keytide.schemas.authority.commands import Receipt
from keytide.schemas.authority.ticket import Ticket
from keytide.schemas.topics import Lane
from tests.harness.tickets import AgeKey, command_of, join_order


def test_a_flood_leaves_few_receipts_and_whoever_asks_again_is_told(fleet, monkeypatch):
    monkeypatch.setattr(strangers, "_TOLD", 3), monkeypatch.setattr(strangers, "_IN_SECONDS", 3600)
    ticket, memory, key = fleet.authority.create_ticket(name="a"), strangers.Strangers(), AgeKey()
    unknown = replace(ticket, text=replace(Ticket.find_in(ticket.text), seed=bytes(32)).to_text())
    offer_joining(fleet.authority.bus_copy)

    def refusals_after(*orders):
        answer_commands(fleet.authority, [command_of(fleet, each) for each in orders], Lane.TICKETS, memory)
        return [Receipt.decode(each).refusal for each in fleet.records(fleet.topics.relayed_receipts)]

    for _ in range(9):
        refusals_after(join_order(fleet, unknown, "a"))
    told = ["unknown-ticket"] * 3
    assert refusals_after(join_order(fleet, unknown, "a", key.public), join_order(fleet, ticket, "a")) == [*told, None]
    assert refusals_after(join_order(fleet, unknown, "a", key.public)) == [*told, None, "unknown-ticket"]
