"""Finds the parameters that a ticket is for. Whoever offers them is trusted for nothing."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from keytide.bus.address import is_relay
from keytide.bus.base import DeniedError, MissingTopicError, scan
from keytide.bus.opening import open_bus
from keytide.network.settings import load_settings
from keytide.reporting.errors import InputError, UnavailableError
from keytide.reporting.text import redacted
from keytide.schemas import limits, site
from keytide.schemas.authority.ticket import Ticket
from keytide.schemas.codec import armor
from keytide.schemas.codec.records import kind_of
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage, links_among
from keytide.schemas.topics import links_topic_of
from keytide.storage.files import TEXT_FILE_SIZE

_PAUSE = 0.5


def _from_the_tickets_generation(ticket: Ticket, records: Sequence[bytes]) -> Lineage | None:
    offered = [link.parameters for link in links_among(records)]
    for record in (each for each in records if kind_of(each) == Parameters.KIND):
        with suppress(InputError):
            offered.append(Parameters.decode(record))
    own = next((each for each in offered if each.fingerprint == ticket.fingerprint), None)
    return Lineage(own).extended(records) if own else None


async def _from_a_relay(ticket: Ticket, home: Path) -> Lineage:
    from keytide.bus.http.client import HttpClient

    client = HttpClient(ticket.address, load_settings(home).relay)
    try:
        text = await client.get(site.PARAMS, TEXT_FILE_SIZE)
    finally:
        await client.close()
    if text is None:
        said = f" (it answered {client.last_missing.reason})" if client.last_missing else ""
        raise DeniedError(f"{client.url} offers no {site.PARAMS}{said}, so it is no relay")
    try:
        records = [data for _, data in armor.unwrap_all(text)]
    except InputError as error:
        raise UnavailableError(f"{client.url}/{site.PARAMS}: {error}") from None
    if lineage := _from_the_tickets_generation(ticket, records):
        return lineage
    raise InputError(
        f"the ticket is foreign there: {client.url} is a relay of another authority than the ticket's, "
        "or has not yet heard of the ticket's generation"
    )


async def _from_a_bus(ticket: Ticket, home: Path) -> Lineage:
    bus, topic, records = open_bus(ticket.address, home), links_topic_of(ticket.authority_id), dict[bytes, None]()
    try:
        async for batch in scan(bus, topic, 0, await bus.bounds(topic, 0)):
            records |= dict.fromkeys(each.value for each in batch if len(each.value) <= limits.CHUNK_SIZE)
    except MissingTopicError as error:
        raise InputError(f"the ticket may be foreign there: {error}") from None
    finally:
        await bus.close()
    if lineage := _from_the_tickets_generation(ticket, list(records)):
        return lineage
    raise UnavailableError(f"{redacted(ticket.address)} does not offer the parameters; is `keytide serve` running?")


async def find_lineage(ticket: Ticket, home: Path, timeout: float) -> Lineage:
    """It begins with the ticket's own generation, so no older master key has a say."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            return await (_from_a_relay if is_relay(ticket.address) else _from_a_bus)(ticket, home)
        except UnavailableError as error:
            if isinstance(error, DeniedError) or time.monotonic() >= deadline:
                raise
        await asyncio.sleep(_PAUSE)
