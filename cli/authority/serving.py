"""`init`, `publish`, `serve` and `protect`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from keytide.authority import Authority
from keytide.authority.directory import PARAMS
from keytide.authority.service import serve as run_worker
from keytide.cli.authority.topics import show_request
from keytide.cli.authority.unlocking import chosen_lock, lock_options, open_authority
from keytide.cli.console import options
from keytide.cli.console.running import run_until_stopped, start_logging
from keytide.cli.console.terminal import show, show_rows
from keytide.reporting.text import byte_size, counted
from keytide.schemas.periods import format_duration


@click.command()
@click.argument("directory", type=options.DIRECTORY, metavar="DIR")
@click.option(
    "--scheme", type=click.Choice(["sxdh", "dlin"]), default="sxdh", help="Default: sxdh. dlin is half as large again."
)
@click.option(
    "--capacity", type=int, default=2**20, metavar="N", help="Keys ever to be issued. Default 2^20, at most 2^32."
)
@click.option("--period-length", default="1h", metavar="LENGTH", help="Such as 30s, 15m or 1d. Default: 1h.")
@options.bus(required=False)
@click.option("--registry", metavar="URL", help="redis(s)://..., or a path. Default: in DIR.")
@click.option("--partitions", type=int, metavar="N", help="Of the update topic. Default: 8.")
@click.option("--retention", default="30d", metavar="LENGTH", help="Of updates and messages. Default: 30d.")
@options.mailboxes(default=0)
@options.root
@options.replicas
@options.lossy_redis
@lock_options
def init(directory: str, passphrase: bool, master_to: str | None, **settings: Any) -> None:
    """Create an authority. Senders need only DIR/params.pub."""
    start_logging()
    with Authority.create(
        directory, lock=chosen_lock(passphrase, master_to, "KEYTIDE_PASSPHRASE"), **settings
    ) as authority:
        parameters = authority.parameters
        shape = f"{parameters.capacity:,} leaves, periods of {format_duration(parameters.period_length)}"
        show_rows(
            [
                ("Authority", f"{parameters.id} ({parameters.scheme.upper()}, {shape})"),
                ("Bus", authority.bus_address),
                ("For senders", str(Path(directory, PARAMS))),
            ]
        )
        if authority.lacks_topics:
            show("")
            show_request(authority)


@click.command()
@options.authority()
@click.option("--period", type=options.PERIODS, metavar="N[-M]", help="Publish these past periods again.")
@click.option("--accept-jump", is_flag=True, help="Publish even after a long gap. Check the clock first.")
def publish(directory: str, period: range | None, accept_jump: bool) -> None:
    """Publish the updates that are due, once."""
    with open_authority(directory) as authority:
        updates = authority.publish(period, accept_jump=accept_jump)
        for update in updates[:5]:
            window = authority.parameters.schedule.describe(update.period)
            show(f"published {window}: {counted(update.nodes, 'node')}, {byte_size(update.size)}")
        if len(updates) > 5:
            show(f"and {counted(len(updates) - 5, 'more period' if period else 'more missed period')}")
        if not period:
            authority.ledger.check_clock()
        if not updates:
            show(f"nothing is due; next is {authority.parameters.schedule.describe(authority.ledger.head().unsealed)}")


@click.command()
@options.authority()
@options.listen("Serve health, metrics and a status page. A bare port is on loopback.")
@options.lossy_redis
@options.log_format
def serve(directory: str, listen: str | None, accept_lossy_redis: bool, log_format: str) -> None:
    """Run a worker: publish each period, and answer commands."""
    with open_authority(directory) as authority:
        start_logging(log_format)
        if accept_lossy_redis:
            authority.config = replace(authority.config, accept_lossy_redis=True)
        _ = authority.masters  # Any prompt comes now, not inside the event loop.
        run_until_stopped(run_worker(authority, listen))


@click.command()
@options.authority()
@lock_options
@click.option("--clear", is_flag=True, help="Keep the master key unlocked.")
def protect(directory: str, passphrase: bool, master_to: str | None, clear: bool) -> None:
    """Lock the master key, change its lock, or take the lock off."""
    options.exactly_one(passphrase=passphrase, master_to=master_to, clear=clear)
    with open_authority(directory) as authority:
        _ = authority.masters  # The old passphrase is asked for first.
        authority.protect(chosen_lock(passphrase, master_to, "KEYTIDE_NEW_PASSPHRASE"))
    show(
        "the master key is now unlocked" if clear else "the master key is now locked; older backups keep their own lock"
    )
