"""What a device needs on the bus to join: two topics, and the parameters."""

from keytide.authority.journal.bus_copy import BusCopy
from keytide.bus.base import DeniedError


def offer_joining(bus_copy: BusCopy) -> None:
    """The parameters go on the links topic, where earlier releases pass over them."""
    bus, topics, parameters = bus_copy.bus, bus_copy.topics, bus_copy.ledger.parameters.encode()
    try:
        bus.run(bus.bus.prepare(topics.for_joining))
    except DeniedError as error:
        text = "tickets need the topics and ACLs that `keytide topics` prints"
        raise DeniedError(f"{text}: {error}", public=text) from None
    if not any(record.value == parameters for record in bus.scan(topics.links, 0, bus.bounds(topics.links))):
        bus.append(topics.links, [(0, parameters)])
