"""`encrypt`."""

import time
from contextlib import ExitStack

import click

from keytide.cli.console import options, proof_options
from keytide.cli.console.piping import is_terminal, reading, writing
from keytide.cli.console.terminal import say
from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.codec import armor
from keytide.schemas.names import one_recipient
from keytide.schemas.proofs.proof import NameSigner
from keytide.schemas.rotation.lineage import Lineage
from keytide.sender import Sender, SigningKey
from keytide.storage.outputs import Contents


def sender_at(own: Lineage, params: str | None) -> Sender:
    """For one who signs with a home. It knows the links of that home, and of any file that is given too."""
    sender = Sender(own)
    if params:
        given = Lineage.load(params)
        if given.base.id != own.base.id:
            raise InputError("--home and --params are of different authorities")
        sender.learn(given)
    return sender


def choose_period(sender: Sender, at: str | None, period: int | None) -> int | None:
    """Says what a time came to, and what follows from that. None leaves it to the moment of use."""
    if at is None and period is None:
        if (chosen := sender.choose_period()) > sender.parameters.schedule.period_at(time.time()):
            say(f"the master key was stolen, so this opens only with {sender.parameters.schedule.describe(chosen)}")
        return None
    if at is not None and period is not None:
        raise click.UsageError("give --at or --period, not both")
    chosen, schedule = sender.choose_period(at, period), sender.parameters.schedule
    say(f"for {schedule.describe(chosen)}")
    if chosen < schedule.period_at(time.time()):
        say("warning: that period is past, so keys that were revoked since then can open this")
    return chosen


def _sender_and_signer(
    stack: ExitStack, params: str | None, home: str | None, groups: tuple[str, ...], anonymous: bool
) -> tuple[Sender, NameSigner | None]:
    if home:
        from keytide.cli.console.running import start_logging
        from keytide.subscriber import Subscriber

        start_logging()
        subscriber = stack.enter_context(Subscriber.open(home))
        signer = subscriber.signer(groups=groups, anonymous=anonymous)
        signer.prover()  # First, since it may learn of a rotation.
        return sender_at(subscriber.home.lineage, params), signer
    if not params:
        raise click.UsageError(f"give --params, or --home to sign as well{proof_options.hint_on_the_variable()}")
    return Sender.load(params), None


@click.command()
@options.params(required=False, rivals=("home",))
@options.recipients
@click.option("-r", "--recipient", "others", metavar="KEY", multiple=True, help="An age or SSH public key too.")
@options.moment
@options.show_period
@proof_options.signing_home
@proof_options.claims
@options.sign
@click.option("-a", "--armor", "armored", is_flag=True, help="Write text.")
@options.output
@options.source
def encrypt(
    params: str | None,
    names: tuple[str, ...],
    groups: tuple[str, ...],
    others: tuple[str, ...],
    at: str | None,
    period: int | None,
    show_period: bool,
    home: str | None,
    as_groups: tuple[str, ...],
    anonymous: bool,
    sign: str | None,
    armored: bool,
    output: str | None,
    source: str,
) -> None:
    """Encrypt a file to names or groups, with no network.

    The result is an age file. Those cannot carry a signature, so with --home or --sign it is a Keytide
    message instead: for one name or group, and of at most 16 MiB. A home may fetch its newest update first.
    """
    if not names and not groups:
        raise click.UsageError("give at least one --to or --to-group")
    proof_options.check_signing(home, sign, as_groups, anonymous)
    if (sign or home) and others:
        raise click.UsageError("a signed message has one recipient, so --sign and --home do not go with -r")
    if is_terminal(output) and not armored:
        raise InputError("the output is binary, and this is a terminal; use -o FILE, -a, or a pipe")
    with ExitStack() as stack:
        sender, signer = _sender_and_signer(stack, params, home, as_groups, anonymous)
        period = choose_period(sender, at, period)
        file = stack.enter_context(reading(source, "Encrypting"))
        target = stack.enter_context(writing(output, source, Contents.PUBLIC))
        if not sign and not signer:
            return sender.encrypt_file(
                file.stream,
                target,
                to=names,
                group=groups,
                age_recipients=others,
                period=period,
                show_period=show_period,
                armor=armored,
            )
        recipient, key = one_recipient(names, groups), SigningKey.load(sign) if sign else signer
        plaintext = file.read(limits.PLAINTEXT_SIZE + 1)
        ready = sender.ready(key)
        message = sender.make_message(plaintext, recipient, sender.choose_period(period=period), show_period, ready)
        target.write(armor.wrap("message", message) if armored else message)
