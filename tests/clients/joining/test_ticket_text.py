"""The TypeScript client finds a ticket in a text wherever Python does."""

from dataclasses import replace

import pytest

from keytide.schemas.authority.ticket import Ticket
from tests.clients.node import throws
from tests.subscriber.test_joining import WRITTEN_FORMS

TICKET = Ticket(bytes(range(32)), bytes(32), "https://relay.example.org", "a")
FORMS = WRITTEN_FORMS | {
    "with spaces of no width": lambda text: f"{text[:4]}\u200b{text[4:40]}\ufeff{text[40:]} and more",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_ticket_is_found_as_people_pass_it_on(node, form):
    text = FORMS[form](TICKET.to_text())
    assert node.describeTicket(text)["id"] == Ticket.find_in(text).id.hex()


def test_a_ticket_that_names_its_authority_is_read(node):
    assert node.describeTicket(replace(TICKET, authority=bytes(8)).to_text())["name"] == "a"


def test_a_ticket_in_capitals_is_damaged(node):
    with throws("TicketError: the ticket is damaged"):
        node.describeTicket(TICKET.to_text().upper())
