"""`subscribe`."""

import asyncio
import logging
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import click

from keytide.bus.address import is_relay, normalize
from keytide.cli.console import options
from keytide.cli.console.running import run_until_stopped, start_logging
from keytide.cli.console.terminal import say, show
from keytide.reporting.errors import KeytideError, RevokedError, UnavailableError
from keytide.reporting.text import quoted, redacted
from keytide.schemas.periods import parse_duration
from keytide.subscriber import HomeStatus, Subscriber
from keytide.subscriber.daemon.hooks import Hooks, parse_command
from keytide.subscriber.daemon.socket_client import daemon_runs
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.status import describe_gaps, describe_revocation, describe_start

log = logging.getLogger("keytide.subscriber")

key_options = options.combined(
    click.option("--key", type=options.INPUT, metavar="FILE", help="The key file. The home remembers it."),
    click.option("-i", "--identity", type=options.INPUT, metavar="FILE", help="The age or SSH key that unwraps it."),
    click.option("--keep", metavar="LENGTH", help="Drop periods older than this, such as 90d. Default: forever."),
    options.trust,
    click.option("--forget-erased", is_flag=True, help="Destroy the keys of generations that are erased."),
)


@dataclass(frozen=True)
class HomeOptions:
    key: str | None
    identity: str | None
    keep: str | None
    trust: str | None
    forget_erased: bool

    def open(self, home: str, bus: str | None = None) -> Subscriber:
        address = normalize(bus) if bus else None
        seconds = None if self.keep in (None, "forever") else parse_duration(self.keep or "")
        if self.key:
            subscriber = Subscriber.create(home, self.key, identity=self.identity, trust=self.trust)
        else:
            subscriber = Subscriber.open(home)
        if self.identity:
            subscriber.use_identity(self.identity)
        if address:
            before = subscriber.home.bus
            subscriber.home.choices.try_bus(address)
            if subscriber.home.bus != before and not self.key:
                now = redacted(subscriber.home.bus)
                log.warning("once it answers, this home follows %s, and no longer %s", now, redacted(before))
        if self.keep is not None:
            subscriber.keep(seconds)
        if self.trust:
            subscriber.trust(self.trust)
        if self.forget_erased:
            subscriber.home.notes.set(Note.FORGETS_ERASED, 1)  # The command that follows acts on it.
        return subscriber


def report(subscriber: Subscriber, status: HomeStatus) -> None:
    schedule = subscriber.keyring.parameters.schedule
    if status.gaps:
        say(describe_gaps(status.gaps))
    if status.revoked_from is not None:
        raise RevokedError(f"the key of {quoted(status.name)} is {describe_revocation(subscriber.home)}")
    if status.rotation_fault:
        raise UnavailableError(status.rotation_fault)
    if status.starts_with is not None:
        raise UnavailableError(describe_start(subscriber.home, status.starts_with))
    if status.newest_period is None:
        raise UnavailableError(
            "there is no update for this key yet; has the authority run `keytide publish` or `serve`?"
        )
    show(f"{quoted(status.name)} has the key for {schedule.describe(status.newest_period)}")
    if status.clock_fault:
        say(status.clock_fault)
    elif not status.up_to_date:
        say(f"it is period {status.current_period} here: the authority is late, or this clock is wrong")
    _report_secrets(status)


def _report_secrets(status: HomeStatus) -> None:
    for each in status.secrets:
        if each.fault is None:
            show(f"{each.path} has version {each.version} of the secret {quoted(each.name)}")
    if status.secret_faults:
        raise KeytideError("\n".join(status.secret_faults))


def _sync(subscriber: Subscriber, bus: str | None) -> HomeStatus:
    try:
        return subscriber.sync()
    except UnavailableError as error:
        subscriber.home.choices.try_bus(None)
        if bus and normalize(bus) != subscriber.home.bus:
            error.args = (f"{error}\nthe home keeps the bus that it had, {redacted(subscriber.home.bus)}",)
        raise


@click.command()
@options.home()
@key_options
@click.option(
    "--bus", metavar="URL", help="Kafka, a relay, a site or an embedded bus. Default: the one in the key file."
)
@click.option("--once", is_flag=True, help="Fetch what is there, and stop.")
@click.option(
    "--metered/--no-metered",
    default=None,
    help="Over HTTP, wake once a period and fetch the least. The host learns more. The home remembers it.",
)
@click.option("--on-key", metavar="COMMAND", help="Run this, with no shell, when a new period's key comes.")
@click.option("--on-revoked", metavar="COMMAND", help="Run this, with no shell, when the key is revoked.")
@click.option("--on-fault", metavar="COMMAND", help="Run this when the home is cut off, or has missed something.")
@options.listen("Serve health and metrics. A bare port is on loopback.")
@options.log_format
def subscribe(
    home: str,
    bus: str | None,
    once: bool,
    metered: bool | None,
    on_key: str | None,
    on_revoked: str | None,
    on_fault: str | None,
    listen: str | None,
    log_format: str,
    **given: Any,
) -> None:
    """Follow the updates, keep secrets current, and decrypt for programs."""
    if once and listen:
        raise click.UsageError("--listen is for the daemon, and does not go with --once")
    start_logging("brief" if once else log_format)
    hooks = Hooks(*(parse_command(text) if text else () for text in (on_key, on_revoked, on_fault)))
    if not once and daemon_runs(Path(home).absolute()):
        raise KeytideError(
            f"another `keytide subscribe` is running on {home}, so nothing was changed; to give it a new --key, "
            "--bus, --keep or --metered, run this again with --once"
        )
    with HomeOptions(**given).open(home, bus) as subscriber:
        if metered is not None:
            subscriber.set_metered(metered)
        if metered and not is_relay(subscriber.home.bus):
            say("--metered saves nothing on this bus; give --bus the address of a relay or a site")
        if not once:
            run_until_stopped(subscriber.run(**asdict(hooks), listen=listen))
            return
        status = _sync(subscriber, bus)
        try:
            asyncio.run(hooks.run_due(subscriber.home))
        except KeytideError as error:
            say(f"{error}; the next run tries it again")
            report(subscriber, status)
            sys.exit(error.exit_status)
        report(subscriber, status)
