"""`refresh`."""

import click

from keytide.cli.console import options
from keytide.cli.console.running import start_logging
from keytide.cli.console.terminal import show_done
from keytide.reporting.errors import InputError
from keytide.sender.refreshing import refresh as follow_links
from keytide.storage.outputs import is_stream


@click.command()
@options.params()
@options.bus()
@options.trust
def refresh(params: str, bus: str, trust: str | None) -> None:
    """Bring a sender's params.pub up to date after a rotation."""
    if is_stream(params):
        raise InputError("--params is rewritten, so it must be a file")
    start_logging()
    newest = follow_links(params, bus, trust=trust).newest
    show_done(
        f"{params} is up to date: generation {newest.number}, from period {newest.first_period}",
        f"its fingerprint is {newest.parameters.fingerprint.hex()}",
    )
