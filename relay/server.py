"""Puts a relay together."""

import asyncio
from contextlib import AsyncExitStack

from keytide.bus.opening import open_bus
from keytide.network.listener import listening, raise_descriptor_limit
from keytide.network.settings import load_settings
from keytide.relay import monitor
from keytide.relay.admission import CommandLimits, MessageLimits, SecretLimits
from keytide.relay.answers import EVERY_ANSWER
from keytide.relay.commands.routes import CommandRoutes
from keytide.relay.mail.mailboxes import Mailboxes
from keytide.relay.mail.page_routes import PageRoutes
from keytide.relay.mail.routes import MailRoutes
from keytide.relay.secrets.routes import SecretRoutes
from keytide.relay.series_routes import SeriesRoutes
from keytide.relay.store import Store
from keytide.relay.update_routes import TreeRoutes, leaf_routes
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.topics import Topics
from keytide.storage.streams import StrPath


async def serve(
    params: StrPath,
    bus: StrPath,
    listen: str = "127.0.0.1:8080",
    cache: str | None = None,
    accept_messages: MessageLimits | None = None,
    accept_commands: CommandLimits | None = None,
    accept_secrets: SecretLimits | None = None,
) -> None:
    """Runs a relay until it is cancelled.

    Args:
        params: The authority's `params.pub`.
        bus: Kafka, or the path of an embedded bus.
        listen: `HOST:PORT`, or several with commas between them.
        cache: The address of a Redis that relays share.
        accept_messages: The limits within which it takes mail from senders. By default it takes none.
        accept_commands: The same for operators' commands, and for devices that join.
        accept_secrets: The same for those who publish secrets. It serves secrets in any case.

    Raises:
        InputError: The file or an address is not acceptable.
        UnavailableError: It cannot listen there. Faults of the bus are waited out.
    """
    lineage, shared, traffic = Lineage.load(params), None, monitor.Traffic()
    raise_descriptor_limit()
    async with AsyncExitStack() as stack:
        source = open_bus(bus)
        stack.push_async_callback(source.close)
        if cache:
            from keytide.relay.shared_cache import SharedCache

            shared = SharedCache(cache, lineage.base, load_settings().redis)
            stack.callback(shared.close)
        store, mailboxes = Store(lineage, source, shared), Mailboxes(source, Topics(lineage).messages)
        routes = [*TreeRoutes(store, traffic).routes(), *leaf_routes(store, traffic), *monitor.routes(store, traffic)]
        routes += SeriesRoutes(store, traffic).routes()
        members = None
        if accept_messages and accept_messages.members_of is not None:
            from keytide.relay.mail.members import Members

            members = Members(store, accept_messages.members_of)
            stack.callback(members.close)
        routes += MailRoutes(store, mailboxes, traffic, accept_messages, members).routes()
        events = PageRoutes(Mailboxes(source, Topics(lineage).events), lambda: 0, lambda: traffic.count("events"))
        routes += events.routes(f"/v1/{lineage.base.id}/events")
        commands = CommandRoutes(store, source, traffic, accept_commands)
        secrets = SecretRoutes(store, source, traffic, accept_secrets)
        routes += [*commands.routes(), *secrets.routes()]
        await stack.enter_async_context(listening(routes, listen, headers=EVERY_ANSWER))
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(store.run())
            tasks.create_task(mailboxes.write_forever())
            tasks.create_task(commands.run())
            tasks.create_task(secrets.run())
