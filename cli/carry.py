"""`relay`, `export`, `import` and `watch`: public records on their way to devices and gateways."""

import time
from contextlib import aclosing
from pathlib import Path

import click

from keytide.bus import bundle, events
from keytide.cli import options
from keytide.cli.running import run_until_stopped, start_logging
from keytide.cli.subscribe import key_options, open_home, report
from keytide.cli.terminal import say, show, show_done, to_json
from keytide.reporting.text import counted, name_of
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import format_runs, is_relative, publish_hint, runs

_source_options = options.combined(
    options.authority(required=False, rivals=("params",)),
    options.params(required=False, rivals=("directory",)),
    options.bus(required=False),
)


def _source(directory: str | None, params: str | None, bus: str | None) -> tuple[Path, str]:
    """The parameters' file and the bus. An authority's directory stands for both."""
    from keytide.authority.directory import PARAMS, Config

    if options.is_from_environment("directory") and options.is_from_environment("params"):
        directory, params = (None, params) if bus else (directory, None)
    options.exactly_one(authority=directory, params=params)
    if directory:
        return Path(directory, PARAMS), bus or Config.load(Path(directory)).bus_address(Path(directory))
    if not params or not bus:
        raise click.UsageError("--params needs --bus")
    return Path(params), bus


def _periods(periods: list[int]) -> str:
    return f"{counted(len(periods), 'period')} ({format_runs(runs(periods))})"


@click.command()
@options.params()
@options.bus()
@click.option("--listen", default="127.0.0.1:8080", metavar="HOST:PORT", help="Default: 127.0.0.1:8080.")
@click.option("--cache", metavar="URL", help="A redis(s)://... cache to share with other relays.")
@options.log_format
def relay(params: str, bus: str, listen: str, cache: str | None, log_format: str) -> None:
    """Serve updates over HTTP, to devices that cannot reach Kafka."""
    from keytide.relay import serve

    start_logging(log_format)
    run_until_stopped(serve(params, bus, listen, cache))


@click.command()
@_source_options
@click.option("--since", metavar="TIME", help="Leave out earlier periods: a time, or an offset such as -7d.")
@click.option("-o", "--output", type=options.OUTPUT, metavar="FILE", required=True, help="The file to write.")
def export(directory: str | None, params: str | None, bus: str | None, since: str | None, output: str) -> None:
    """Save updates in a file, for a site with no network."""
    path, address = _source(directory, params, bus)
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


@click.command()
@_source_options
@click.option("--new", "only_new", is_flag=True, help="Leave out earlier revocations.")
@click.option("--once", is_flag=True, help="Print what is there, and stop.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines.")
def watch(
    directory: str | None, params: str | None, bus: str | None, only_new: bool, once: bool, as_json: bool
) -> None:
    """Print each revocation as it happens."""
    path, address = _source(directory, params, bus)
    parameters = Parameters.load(path)
    start_logging()

    async def run() -> None:
        found = events.watch(
            parameters, address, history=not only_new, follow=not once, directory=path.parent if directory else None
        )
        async with aclosing(found):
            async for event in found:
                line = f"leaf {event.leaf} is revoked from {parameters.schedule.describe(event.effective_period)}"
                show(to_json({"leaf": event.leaf, "effective_period": event.effective_period}) if as_json else line)

    run_until_stopped(run())
