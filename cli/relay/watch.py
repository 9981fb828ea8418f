"""`watch`."""

from contextlib import aclosing

import click

from keytide.bus import events
from keytide.cli.console import options
from keytide.cli.console.running import run_until_stopped, start_logging
from keytide.cli.console.terminal import show, to_json
from keytide.cli.relay.public_source import public_source, source_options
from keytide.reporting.text import in_full
from keytide.schemas.parameters import Parameters


def _watch_names(home: str, *, history: bool, follow: bool, as_json: bool) -> None:
    from keytide.subscriber import Subscriber

    async def run(subscriber: Subscriber) -> None:
        schedule = subscriber.home.lineage.base.schedule
        async with aclosing(subscriber.watch(history=history, follow=follow)) as found:
            async for revoked in found:
                line = f"{in_full(revoked.name)} is revoked from {schedule.describe(revoked.effective_period)}"
                show(to_json(revoked) if as_json else line)

    start_logging()
    with Subscriber.open(home) as subscriber:
        run_until_stopped(run(subscriber))


@click.command()
@source_options
@click.option("--home", type=options.DIRECTORY, metavar="DIR", help="Show names, with this home of a gate.")
@click.option("--new", "only_new", is_flag=True, help="Leave out earlier revocations.")
@click.option("--once", is_flag=True, help="Print what is there, and stop.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines.")
def watch(
    directory: str | None,
    params: str | None,
    bus: str | None,
    home: str | None,
    only_new: bool,
    once: bool,
    as_json: bool,
) -> None:
    """Print each revocation as it happens.

    Anyone can see the leaves. A home whose key is in the group keytide:gates sees the names, and no expiries.
    """
    if home:
        given = [name for name, value in {"directory": directory, "params": params}.items() if value]
        if bus or not all(map(options.is_from_environment, given)):
            raise click.UsageError("--home knows its authority and its bus, so give it alone")
        return _watch_names(home, history=not only_new, follow=not once, as_json=as_json)
    path, address = public_source(directory, params, bus)
    parameters = Parameters.load(path)
    start_logging()

    async def run() -> None:
        found = events.watch(
            path, address, history=not only_new, follow=not once, directory=path.parent if directory else None
        )
        async with aclosing(found):
            async for event in found:
                where = f" of generation {event.generation}" if event.generation > 1 else ""
                line = (
                    f"leaf {event.leaf}{where} is revoked from {parameters.schedule.describe(event.effective_period)}"
                )
                row = {"leaf": event.leaf, "effective_period": event.effective_period, "generation": event.generation}
                show(to_json(row) if as_json else line)

    run_until_stopped(run())
