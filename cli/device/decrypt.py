"""`decrypt`."""

import time

import click

from keytide.cli.console import options, proof_options
from keytide.cli.console.piping import reading, writing
from keytide.cli.console.terminal import progress, say
from keytide.reporting.errors import about
from keytide.schemas.periods import to_seconds
from keytide.storage.outputs import Contents
from keytide.subscriber import Subscriber
from keytide.subscriber.opening.authorship import Required, describe_author


@click.command()
@options.home()
@click.option("--at", metavar="TIME", help="About when it was encrypted for. That speeds up an old file.")
@click.option(
    "--since", type=options.TIME, metavar="TIME", help="Search no earlier period: a time, or an offset such as -7d."
)
@click.option("--until", type=options.TIME, metavar="TIME", help="Search no later period.")
@options.require_signer
@proof_options.authors
@options.output
@options.source
def decrypt(
    home: str,
    at: str | None,
    since: str | None,
    until: str | None,
    signers: tuple[str, ...],
    from_names: tuple[str, ...],
    from_groups: tuple[str, ...],
    max_age: int,
    output: str | None,
    source: str,
) -> None:
    """Decrypt a file or a message."""
    hint, first, last = (None if moment is None else to_seconds(moment, time.time()) for moment in (at, since, until))
    if first is not None and last is not None and first > last:
        raise click.UsageError("--since must come before --until")
    # Here, so that a bad one is not blamed on the input.
    Required.of(signers or None, from_names or None, from_groups or None, max_age)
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
            require_signer=signers or None,
            progress=searched,
            from_names=from_names or None,
            from_groups=from_groups or None,
            max_age=max_age,
        )
    if opened.unproven:
        say(f"its author is not proven: {opened.unproven}")
    elif opened.signer or opened.author:
        say(describe_author(opened))
