"""`send`."""

import asyncio
import shlex
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import click

from keytide.cli.console import options, proof_options
from keytide.cli.console.piping import reading
from keytide.cli.console.running import start_logging
from keytide.cli.console.terminal import say, show_done
from keytide.cli.sender.encrypt import choose_period, sender_at
from keytide.cli.sender.revocation_note import noting_revocations
from keytide.reporting.errors import UnconfirmedError, about
from keytide.reporting.text import redacted
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.periods import is_relative
from keytide.schemas.proofs.proof import NameSigner
from keytide.sender import Prepared, Sender, SigningKey
from keytide.sender.membership import Membership, NoMemberError
from keytide.sender.outbox import Outbox
from keytide.sender.refreshing import remember
from keytide.storage.files import read_limited
from keytide.storage.outputs import write_secret
from keytide.storage.streams import STDIN

_Preparing = Callable[[Outbox], Awaitable[Prepared]]


@frozen
class _Letter:
    names: tuple[str, ...]
    groups: tuple[str, ...]
    at: str | None
    period: int | None
    sign: str | None
    as_groups: tuple[str, ...]
    anonymous: bool
    source: str

    def read(self, sender: Sender, by_name: NameSigner | None) -> _Preparing:
        signer = SigningKey.load(self.sign) if self.sign else by_name
        chosen = choose_period(sender, self.at, self.period)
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


@frozen
class _Way:
    """As the command line has it. A home stands in for the other two."""

    home: str | None
    params: str | None
    bus: str | None
    member_of: str | None

    def hint_to_retry(self, saved: str) -> str:
        bus = self.bus and redacted(self.bus)
        given = {"--home": self.home, "--params": self.params, "--bus": bus, "--member-of": self.member_of}
        words = shlex.join(
            [*(word for flag, value in given.items() if value for word in (flag, value)), "--again", saved]
        )
        login = ", with your login in the address" if bus != self.bus else ""
        return f"to try again with no risk of a double, run `keytide send {words}`{login}"


@frozen
class _Route:
    sender: Sender
    bus: str
    membership: Membership | None = None
    home: Path | None = None


def _post(route: _Route, prepare: _Preparing, way: _Way, save: str | None, again: str | None) -> None:
    under_way: list[Prepared] = []

    async def post() -> str:
        async with Outbox(route.sender, route.bus, route.membership, route.home) as outbox:
            prepared = await prepare(outbox)
            if save:
                write_secret(save, prepared.encode())
            under_way.append(prepared)
            async with noting_revocations(route.bus, route.sender.lineage, prepared, route.home):
                identifier = await outbox.post(prepared)
            return identifier

    def way_to_retry() -> str:
        return way.hint_to_retry(again or save or _set_aside(under_way[0]))

    try:
        show_done(asyncio.run(post()), beside=save)
    except UnconfirmedError as error:
        error.args = (f"{error}\n{way_to_retry()}",)
        raise
    except NoMemberError as error:
        error.args = (f"{error}{proof_options.hint_on_the_variable()}",)
        raise
    except (KeyboardInterrupt, SystemExit):
        if under_way:
            say(f"interrupted, and message {under_way[0].id} may have arrived; {way_to_retry()}")
        raise


def _send_from_home(home: str, way: _Way, letter: _Letter, save: str | None, again: str | None) -> None:
    from keytide.subscriber import Subscriber

    with Subscriber.open(home) as subscriber:
        signer = subscriber.signer(groups=letter.as_groups, anonymous=letter.anonymous)
        sender = sender_at(subscriber.home.lineage, way.params)
        prepare = _saved_in(again) if again else letter.read(sender, signer)
        route = _Route(sender, way.bus or subscriber.home.bus, Membership(signer, way.member_of), subscriber.home.path)
        _post(route, prepare, way, save, again)


@click.command()
@options.params(required=False, rivals=("home",))
@options.bus(required=False)
@proof_options.signing_home
@options.recipients
@options.moment
@proof_options.claims
@click.option("--member-of", metavar="GROUP", help="The one group that a relay for members may ask the home to prove.")
@options.sign
@click.option(
    "--save", type=options.OUTPUT, metavar="FILE", help="First write the message to this new file, for --again."
)
@click.option("--again", type=options.INPUT, metavar="FILE", help="Post a saved message. It is delivered only once.")
@options.source
def send(save: str | None, again: str | None, **given: Any) -> None:
    """Put a message on the bus, and print its id.

    It needs --params and --bus, or else --home, which knows both and signs the message.
    """
    way = _Way(*(given.pop(name) for name in ("home", "params", "bus", "member_of")))
    letter = _Letter(**given)
    if again and (save or letter != _Letter((), (), None, None, None, (), False, STDIN)):
        raise click.UsageError("--again goes with --params and --bus alone, or with --home")
    if not again:
        options.check_one_recipient(letter.names, letter.groups)
    proof_options.check_signing(way.home, letter.sign, letter.as_groups, letter.anonymous)
    start_logging()
    if way.home:
        return _send_from_home(way.home, way, letter, save, again)
    if way.member_of:
        raise click.UsageError(f"--member-of goes with --home{proof_options.hint_on_the_variable()}")
    if not way.params or not way.bus:
        raise click.UsageError(f"give --params and --bus, or --home{proof_options.hint_on_the_variable()}")
    sender = Sender.load(way.params)
    known, prepare = sender.lineage, _saved_in(again) if again else letter.read(sender, None)
    try:
        _post(_Route(sender, way.bus), prepare, way, save, again)
    finally:
        if sender.lineage != known:
            remember(way.params, sender.lineage)
