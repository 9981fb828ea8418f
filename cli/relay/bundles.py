"""`export` and `import`: updates as a file."""

import asyncio
import time
from pathlib import Path
from typing import Any

import click

from keytide.bus import bundle
from keytide.cli.console import options
from keytide.cli.console.running import run_until_stopped, start_logging
from keytide.cli.console.terminal import say, show, show_done
from keytide.cli.device.subscribe import HomeOptions, key_options, report
from keytide.cli.relay.public_source import public_source, source_options
from keytide.reporting.text import counted, name_of
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import Schedule, format_runs, is_relative, publish_hint, runs, without
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.site import Head


def _periods(periods: list[int]) -> str:
    return f"{counted(len(periods), 'period')} ({format_runs(runs(periods))})"


def _first_period(parameters: Parameters, since: str | None) -> int | None:
    if since is None:
        return None
    now, schedule = time.time(), parameters.schedule
    if is_relative(since):
        schedule.check_clock(now, parameters.first_period)
        if schedule.choose(now, since) > schedule.period_at(now):
            raise click.UsageError("--since is in the future; an offset into the past has a minus, such as -7d")
    return schedule.choose(now, since)


def _exported_to_a_site(head: Head, parameters: Parameters, first: int | None) -> bundle.Export:
    periods = sorted({period for held in head.periods.values() for run in held for period in run})
    if not periods:
        raise bundle.nothing_to_export(parameters.schedule, first)
    wanted = range(periods[0] if first is None else max(first, parameters.first_period), periods[-1])
    return bundle.Export(periods, without(wanted, runs(periods)))


def _warn_of_what_is_missing(found: bundle.Export, schedule: Schedule, began: float) -> None:
    if found.missing:
        say(
            f"warning: the export lacks all or part of {counted(sum(map(len, found.missing)), 'period')} "
            f"({format_runs(found.missing)}); what has aged out comes back with {publish_hint(found.missing)}"
        )
    if (current := schedule.period_at(began)) > found.periods[-1]:
        say(f"warning: there is no update for period {current}, the current one by this machine's clock")


@click.command()
@source_options
@click.option(
    "--since", type=options.TIME, metavar="TIME", help="Leave out earlier periods: a time, or an offset such as -7d."
)
@click.option("-o", "--output", type=options.OUTPUT, metavar="FILE", help="The file to write.")
@click.option("--site", type=options.DIRECTORY, metavar="DIR", help="Write a tree of files, for any web server.")
@click.option("--follow", is_flag=True, help="Keep the site current, and prune it.")
@click.option("--nodes", is_flag=True, help="Give the site single nodes too, for devices that use --metered.")
def export(
    directory: str | None,
    params: str | None,
    bus: str | None,
    since: str | None,
    output: str | None,
    site: str | None,
    follow: bool,
    nodes: bool,
) -> None:
    """Save updates and secrets in a file to carry, or as a static web site."""
    options.exactly_one(output=output, site=site)
    if (follow or nodes) and not site:
        raise click.UsageError(f"{'--follow' if follow else '--nodes'} goes with --site")
    path, address = public_source(directory, params, bus)
    lineage, settings = Lineage.load(path), Path(directory) if directory else None
    began, first = time.time(), _first_period(lineage.base, since)
    start_logging("text" if follow else "brief")
    if site:
        from keytide.relay import export_site

        work = export_site(path, address, site, since=since, follow=follow, settings=settings, nodes=nodes)
        if follow:
            run_until_stopped(work)
            return
        head = asyncio.run(work)
        # An offset moves on while the site is written, and what it has passed is not missing.
        found = _exported_to_a_site(head, lineage.base, _first_period(lineage.base, since))
    else:
        from keytide.relay.secrets.export import BundleSecrets

        found = bundle.export_updates(lineage, address, output or "", first, settings, BundleSecrets)
    show_done(f"exported {_periods(found.periods)} to {name_of(site or output)}", beside=output)
    _warn_of_what_is_missing(found, lineage.base.schedule, began)


@click.command("import")
@click.argument("path", type=options.INPUT, metavar="FILE")
@options.home(required=False, rivals=("bus", "params"))
@key_options
@options.params(required=False, needs="bus")
@options.bus(required=False)
def import_updates(path: str, home: str | None, params: str | None, bus: str | None, **given: Any) -> None:
    """Take exported updates into a home, or onto a local bus."""
    options.exactly_one(home=home, bus=bus)
    start_logging()
    if home:
        with HomeOptions(**given).open(home) as subscriber:
            return report(subscriber, subscriber.import_updates(path))
    if not params or not bus:
        raise click.UsageError("--bus needs --params")
    parameters = Lineage.load(params)
    show(f"imported {_periods(bundle.import_updates(parameters, bundle.read_bundle(path, parameters), bus))}")
