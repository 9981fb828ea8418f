"""`send` and `receive`."""

import asyncio
import base64
from contextlib import aclosing
from pathlib import Path

import click

from keytide.cli import options
from keytide.cli.encrypt import choose_period
from keytide.cli.running import run_until_stopped, start_logging
from keytide.cli.streams import reading
from keytide.cli.terminal import show, show_done, to_json
from keytide.reporting.text import counted
from keytide.schemas import limits
from keytide.schemas.periods import is_relative
from keytide.sender import Sender, SigningKey
from keytide.sender.refreshing import remember
from keytide.storage.outputs import write_secret
from keytide.subscriber import Opened, Subscriber


@click.command()
@options.params()
@options.bus()
@options.recipients
@options.moment
@options.sign
@options.source
def send(
    params: str,
    bus: str,
    names: tuple[str, ...],
    groups: tuple[str, ...],
    at: str | None,
    period: int | None,
    sign: str | None,
    source: str,
) -> None:
    """Put a message on the shared topic, and print its id."""
    options.check_one_recipient(names, groups)
    start_logging()
    sender, signer = Sender.load(params), SigningKey.load(sign) if sign else None
    period, known = choose_period(sender, at, period), sender.lineage
    if is_relative(at):
        period = None  # The bus may know the time better than this machine.
    with reading(source, "Reading") as file:
        plaintext = file.read(limits.BUS_RECORD_SIZE)

    async def post() -> str:
        async with sender.outbox(bus) as outbox:
            to, group = next(iter(names), None), next(iter(groups), None)
            return await outbox.send(
                plaintext, to=to, group=group, at=at if period is None else None, period=period, signer=signer
            )

    try:
        show_done(asyncio.run(post()))
    finally:
        if sender.lineage != known:
            remember(params, sender.lineage)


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
    show(to_json({"id": message.id, **recipient, "period": message.period, "signer": message.signer, **body}))


def _show_text(message: Opened, path: Path | None) -> None:
    signed = f"signed by {message.signer}" if message.signer else "not signed"
    show(f"{path or message.id} to {message.recipient}, {signed}")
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


@click.command()
@options.home()
@click.option("--once", is_flag=True, help="Deliver what is there, and stop.")
@click.option("--out-dir", type=options.DIRECTORY, metavar="DIR", help="Write each message to a file named by its id.")
@options.require_signer
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines.")
def receive(home: str, once: bool, out_dir: str | None, signers: tuple[str, ...], as_json: bool) -> None:
    """Deliver this holder's messages from the shared topic."""
    start_logging()

    async def deliver(subscriber: Subscriber) -> None:
        async with aclosing(subscriber.receive(once=once, require_signer=signers or None)) as messages:
            async for message in messages:
                _deliver(message, Path(out_dir) if out_dir else None, as_json)

    with Subscriber.open(home) as subscriber:
        if out_dir:
            Path(out_dir).mkdir(mode=0o700, parents=True, exist_ok=True)
        run_until_stopped(deliver(subscriber))
