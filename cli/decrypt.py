"""`decrypt`."""

import time

import click

from keytide.cli import options
from keytide.cli.streams import reading, writing
from keytide.cli.terminal import say
from keytide.reporting.errors import about
from keytide.schemas.periods import to_seconds
from keytide.storage.outputs import Contents
from keytide.subscriber import Subscriber
from keytide.subscriber.subscriber import required_signers


@click.command()
@options.home()
@click.option("--at", metavar="TIME", help="About when it was encrypted for. That speeds up an old file.")
@options.require_signer
@options.output
@options.source
def decrypt(home: str, at: str | None, signers: tuple[str, ...], output: str | None, source: str) -> None:
    """Decrypt a file or a message."""
    hint = None if at is None else to_seconds(at, time.time())
    required = required_signers(signers or None) or None  # Here, so that a bad one is not blamed on the input.
    with (
        Subscriber.open(home) as subscriber,
        writing(output, source, Contents.PLAINTEXT) as target,
        reading(source, "Decrypting") as file,
        about(source),
    ):
        opened = subscriber.decrypt_file(file.stream, target, at=hint, written=file.written, require_signer=required)
    if opened.signer:
        say(f"signed by {opened.signer}")
