"""`receive`."""

import base64
import logging
from contextlib import aclosing
from pathlib import Path

import click

from keytide.cli.console import options, proof_options
from keytide.cli.console.running import run_until_stopped, start_logging
from keytide.cli.console.terminal import show, to_json
from keytide.reporting.errors import KeytideError
from keytide.reporting.text import counted
from keytide.runtime.retry import Retry
from keytide.storage.outputs import write_secret
from keytide.subscriber import Opened, Subscriber
from keytide.subscriber.daemon.hooks import hand_to, parse_command
from keytide.subscriber.opening.authorship import describe_author

log = logging.getLogger("keytide.inbox")


def _as_text(plaintext: bytes) -> str | None:
    try:
        return plaintext.decode()
    except UnicodeDecodeError:
        return None


def _show_json(message: Opened, path: Path | None) -> None:
    if path:
        body = {"file": str(path)}
    elif (text := _as_text(message.plaintext)) is not None:
        body = {"text": text}
    else:
        body = {"base64": base64.b64encode(message.plaintext).decode()}
    recipient = {"group" if message.recipient.is_group else "to": message.recipient.name}
    author = {"signer": message.signer, "from": message.author, "unproven": message.unproven}
    show(to_json({"id": message.id, **recipient, "period": message.period, **author, **body}))


def _show_text(message: Opened, path: Path | None) -> None:
    show(f"{path or message.id} to {message.recipient}, {describe_author(message)}")
    if path or not message.plaintext:
        return
    text = _as_text(message.plaintext)
    if text is None:
        show(f"  {counted(len(message.plaintext), 'byte')}, as base64: {base64.b64encode(message.plaintext).decode()}")
        return
    # Each line is marked, so that the text cannot pass for the heading of another message.
    for line in text.replace("\r\n", "\n").removesuffix("\n").split("\n"):
        show(f"  | {line.expandtabs()}")


def _deliver(message: Opened, out_dir: Path | None, as_json: bool) -> None:
    path = out_dir / message.id if out_dir else None  # The id is a digest, so a sender cannot choose the path.
    if path:
        write_secret(path, message.plaintext, replace=True)
    if as_json:
        _show_json(message, path)
    else:
        _show_text(message, path)


async def _until_taken(command: list[str], subscriber: Subscriber, message: Opened, retry: Retry) -> None:
    """Later mail waits, since asking for it would count this one as delivered."""
    while True:
        async with retry():
            return await hand_to(command, subscriber.home, message)


@click.command()
@options.home()
@click.option("--once", is_flag=True, help="Deliver what is there, and stop.")
@click.option(
    "--again",
    is_flag=True,
    help="Read all that the bus holds once more. Only mail that came as unproven can come twice, with --max-age.",
)
@click.option("--out-dir", type=options.DIRECTORY, metavar="DIR", help="Write each message to a file named by its id.")
@click.option(
    "--exec",
    "command",
    metavar="COMMAND",
    help="Run this for each message, with its text as input. It is delivered once that exits 0.",
)
@options.require_signer
@proof_options.authors
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines.")
def receive(
    home: str,
    once: bool,
    again: bool,
    out_dir: str | None,
    command: str | None,
    signers: tuple[str, ...],
    from_names: tuple[str, ...],
    from_groups: tuple[str, ...],
    max_age: int,
    as_json: bool,
) -> None:
    """Deliver this device's messages from the bus.

    Mail that --from or --from-group leaves out is set aside. A later run with other options reads it again.
    """
    if command is not None and (out_dir or as_json):
        raise click.UsageError("--exec does not go with --out-dir or --json")
    start_logging()
    words, retry = parse_command(command) if command is not None else None, Retry(log, enabled=not once, longest=60)

    async def deliver(subscriber: Subscriber) -> None:
        messages = subscriber.receive(
            once=once,
            again=again,
            require_signer=signers or None,
            from_names=from_names or None,
            from_groups=from_groups or None,
            max_age=max_age,
        )
        async with aclosing(messages):
            async for message in messages:
                if words:
                    await _until_taken(words, subscriber, message, retry)
                else:
                    _deliver(message, Path(out_dir) if out_dir else None, as_json)

    with Subscriber.open(home) as subscriber:
        if out_dir:
            Path(out_dir).mkdir(mode=0o700, parents=True, exist_ok=True)
        if not run_until_stopped(deliver(subscriber)) and once:
            raise KeytideError("stopped before the end; what is not delivered comes with the next run")
