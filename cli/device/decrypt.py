"""`decrypt`."""

import time

import click

from keytide.cli.console import options
from keytide.cli.console.piping import reading, writing
from keytide.cli.console.terminal import progress, say
from keytide.reporting.errors import about
from keytide.schemas.periods import to_seconds
from keytide.storage.outputs import Contents
from keytide.subscriber import Subscriber
from keytide.subscriber.subscriber import required_signers


@click.command()
@options.home()
@click.option("--at", metavar="TIME", help="About when it was encrypted for. That speeds up an old file.")
@click.option(
    "--since", type=options.TIME, metavar="TIME", help="Search no earlier period: a time, or an offset such as -7d."
)
@click.option("--until", type=options.TIME, metavar="TIME", help="Search no later period.")
@options.require_signer
@options.output
@options.source
def decrypt(
    home: str,
    at: str | None,
    since: str | None,
    until: str | None,
    signers: tuple[str, ...],
    output: str | None,
    source: str,
) -> None:
    """Decrypt a file or a message."""
    hint, first, last = (None if moment is None else to_seconds(moment, time.time()) for moment in (at, since, until))
    if first is not None and last is not None and first > last:
        raise click.UsageError("--since must come before --until")
    required = required_signers(signers or None) or None  # Here, so that a bad one is not blamed on the input.
    with (
        Subscriber.open(home) as subscriber,
        writing(output, source, Contents.PLAINTEXT) as target,
        reading(source, "Decrypting") as file,
        progress("Searching periods") as searched,
        about(source),
    ):
        opened = subscriber.decrypt_file(
            file.stream,
            target,
            at=hint,
            since=first,
            until=last,
            written=file.written,
            require_signer=required,
            progress=searched,
        )
    if opened.signer:
        say(f"signed by {opened.signer}")
