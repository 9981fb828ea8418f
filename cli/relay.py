"""`relay`."""

import click

from keytide.cli import options
from keytide.cli.running import run_until_stopped, start_logging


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
