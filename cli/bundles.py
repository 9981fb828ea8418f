"""`export` and `import`: updates as a file."""

import time
from pathlib import Path

import click

from keytide.bus import bundle
from keytide.cli import options
from keytide.cli.public_source import public_source, source_options
from keytide.cli.running import start_logging
from keytide.cli.subscribe import key_options, open_home, report
from keytide.cli.terminal import say, show, show_done
from keytide.reporting.text import counted, name_of
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import format_runs, is_relative, publish_hint, runs


def _periods(periods: list[int]) -> str:
    return f"{counted(len(periods), 'period')} ({format_runs(runs(periods))})"


@click.command()
@source_options
@click.option("--since", metavar="TIME", help="Leave out earlier periods: a time, or an offset such as -7d.")
@click.option("-o", "--output", type=options.OUTPUT, metavar="FILE", required=True, help="The file to write.")
def export(directory: str | None, params: str | None, bus: str | None, since: str | None, output: str) -> None:
    """Save updates in a file, for a site with no network."""
    path, address = public_source(directory, params, bus)
    parameters = Parameters.load(path)
    now, schedule = time.time(), parameters.schedule
    if is_relative(since):
        schedule.check_clock(now, parameters.first_period)
    first = None if since is None else schedule.choose(now, since)
    found = bundle.export_updates(parameters, address, output, first, Path(directory) if directory else None)
    show_done(f"exported {_periods(found.periods)} to {name_of(output)}", beside=output)
    if found.missing:
        say(
            f"warning: missing, in whole or in part, are {counted(sum(map(len, found.missing)), 'period')} "
            f"({format_runs(found.missing)}); what has aged out of the bus comes back with "
            + publish_hint(found.missing)
        )
    if schedule.period_at(now) > found.periods[-1]:
        say(
            f"warning: there is no update for period {schedule.period_at(now)}, the current one by this machine's clock"
        )


@click.command("import")
@click.argument("path", type=options.INPUT, metavar="FILE")
@options.home(required=False, rivals=("bus", "params"))
@key_options
@options.params(required=False, needs="bus")
@options.bus(required=False)
def import_updates(
    path: str,
    home: str | None,
    key: str | None,
    identity: str | None,
    keep: str | None,
    params: str | None,
    bus: str | None,
) -> None:
    """Take exported updates into a home, or onto a site's own bus."""
    options.exactly_one(home=home, bus=bus)
    start_logging()
    if home:
        with open_home(home, key, identity, keep) as subscriber:
            return report(subscriber, subscriber.import_updates(path))
    if not params or not bus:
        raise click.UsageError("--bus needs --params")
    parameters = Parameters.load(params)
    show(f"imported {_periods(bundle.import_updates(parameters, bundle.read_bundle(path, parameters), bus))}")
