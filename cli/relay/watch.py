"""`watch`."""

from contextlib import aclosing

import click

from keytide.bus import events
from keytide.cli.console.running import run_until_stopped, start_logging
from keytide.cli.console.terminal import show, to_json
from keytide.cli.relay.public_source import public_source, source_options
from keytide.schemas.parameters import Parameters


@click.command()
@source_options
@click.option("--new", "only_new", is_flag=True, help="Leave out earlier revocations.")
@click.option("--once", is_flag=True, help="Print what is there, and stop.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines.")
def watch(
    directory: str | None, params: str | None, bus: str | None, only_new: bool, once: bool, as_json: bool
) -> None:
    """Print each revocation as it happens."""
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
