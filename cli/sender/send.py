"""`send`."""

import asyncio
import shlex
import tempfile
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import click

from keytide.cli.console import options
from keytide.cli.console.piping import reading
from keytide.cli.console.running import start_logging
from keytide.cli.console.terminal import say, show_done
from keytide.cli.sender.encrypt import choose_period
from keytide.reporting.errors import UnconfirmedError, about
from keytide.reporting.text import redacted
from keytide.schemas import limits
from keytide.schemas.periods import is_relative
from keytide.sender import Prepared, Sender, SigningKey
from keytide.sender.outbox import Outbox
from keytide.sender.refreshing import remember
from keytide.storage.files import read_limited
from keytide.storage.outputs import write_secret
from keytide.storage.streams import STDIN

_Preparing = Callable[[Outbox], Awaitable[Prepared]]


@dataclass(frozen=True)
class _Letter:
    names: tuple[str, ...]
    groups: tuple[str, ...]
    at: str | None
    period: int | None
    sign: str | None
    source: str

    def read(self, sender: Sender) -> _Preparing:
        signer, chosen = SigningKey.load(self.sign) if self.sign else None, choose_period(sender, self.at, self.period)
        # For an offset, the bus may know the time better than this machine.
        at, period = (self.at, None) if is_relative(self.at) else (None, chosen)
        with reading(self.source, "Reading") as file:
            plaintext = file.read(limits.BUS_RECORD_SIZE)
        to, group = next(iter(self.names), None), next(iter(self.groups), None)
        return lambda outbox: outbox.prepare(plaintext, to=to, group=group, at=at, period=period, signer=signer)


def _saved_in(path: str) -> _Preparing:
    with about(path):
        prepared = Prepared.decode(read_limited(path))

    async def as_it_is(_: Outbox) -> Prepared:
        return prepared

    return as_it_is


def _set_aside(prepared: Prepared) -> str:
    """It is encrypted, so a temporary file will do."""
    descriptor, path = tempfile.mkstemp(prefix="keytide-", suffix=".prepared")
    with open(descriptor, "wb") as file:
        file.write(prepared.encode())
    return path


@click.command()
@options.params()
@options.bus()
@options.recipients
@options.moment
@options.sign
@click.option(
    "--save", type=options.OUTPUT, metavar="FILE", help="First write the message to this new file, for --again."
)
@click.option("--again", type=options.INPUT, metavar="FILE", help="Post a saved message. It is delivered only once.")
@options.source
def send(params: str, bus: str, save: str | None, again: str | None, **given: Any) -> None:
    """Put a message on the bus, and print its id."""
    letter = _Letter(**given)
    if again and (save or letter != _Letter((), (), None, None, None, STDIN)):
        raise click.UsageError("--again goes with --params and --bus alone")
    if not again:
        options.check_one_recipient(letter.names, letter.groups)
    start_logging()
    sender = Sender.load(params)
    known, prepare = sender.lineage, _saved_in(again) if again else letter.read(sender)

    under_way: list[Prepared] = []

    async def post() -> str:
        async with sender.outbox(bus) as outbox:
            prepared = await prepare(outbox)
            if save:
                write_secret(save, prepared.encode())
            under_way.append(prepared)
            return await outbox.post(prepared)

    def way_to_retry() -> str:
        saved = again or save or _set_aside(under_way[0])
        words = shlex.join(["--params", params, "--bus", redacted(bus), "--again", saved])
        login = ", with your login in the address" if redacted(bus) != bus else ""
        return f"to try again with no risk of a double, run `keytide send {words}`{login}"

    try:
        show_done(asyncio.run(post()), beside=save)
    except UnconfirmedError as error:
        error.args = (f"{error}\n{way_to_retry()}",)
        raise
    except (KeyboardInterrupt, SystemExit):
        if under_way:
            say(f"interrupted, and message {under_way[0].id} may have arrived; {way_to_retry()}")
        raise
    finally:
        if sender.lineage != known:
            remember(params, sender.lineage)
