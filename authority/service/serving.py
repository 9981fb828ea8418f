"""Puts a worker together: publishing, commands, and the monitoring endpoints."""

import asyncio
import logging
from contextlib import AsyncExitStack, suppress
from importlib.util import find_spec

from keytide.authority.authority import Authority
from keytide.authority.service.worker import Worker
from keytide.bus.address import is_kafka
from keytide.reporting.errors import UnavailableError

log = logging.getLogger("keytide.worker")


async def serve(authority: Authority, listen: str | None = None) -> None:
    """Runs a worker until it is cancelled: it publishes each period's update, and answers operators' commands.

    Args:
        authority: An open authority.
        listen: `HOST:PORT` for health, metrics and the status page.

    Raises:
        InputError: The master key cannot be opened.
        RefusedError: Redis can lose writes.
        UnavailableError: It cannot listen there. Faults of the bus and the registry are waited out.
    """
    worker = Worker(authority)
    with suppress(UnavailableError):  # A Redis that is down now is checked when it is back.
        await asyncio.to_thread(authority.check_registry)
    async with AsyncExitStack() as stack:
        if listen:
            from keytide.authority.service.monitor import routes
            from keytide.network.listener import listening

            await stack.enter_async_context(listening(routes(worker), listen))
        jobs = [worker.publish_forever, worker.commands.answer_forever, worker.relayed.run_forever]
        jobs += [worker.commands.watch_forever, worker.topic_watch.watch_forever]
        jobs += [worker.generation_watch.watch_forever, worker.generation_watch.restore_forever]
        if is_kafka(authority.bus_address) and find_spec("faust"):
            from keytide.authority.service.election import Election

            jobs.append(Election(worker).run_forever)
        elif is_kafka(authority.bus_address):
            log.warning("the cluster extra is not installed, so there is no election: this worker always publishes")
        log.info("serving authority %s on %s", authority.parameters.id, authority.bus_address)
        async with asyncio.TaskGroup() as tasks:
            for job in jobs:
                tasks.create_task(job())
