"""`encrypt`."""

import time

import click

from keytide.cli.console import options
from keytide.cli.console.piping import is_terminal, reading, writing
from keytide.cli.console.terminal import say
from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.codec import armor
from keytide.schemas.names import one_recipient
from keytide.sender import Sender, SigningKey
from keytide.storage.outputs import Contents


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


@click.command()
@options.params()
@options.recipients
@click.option("-r", "--recipient", "others", metavar="KEY", multiple=True, help="An age or SSH public key too.")
@options.moment
@options.show_period
@options.sign
@click.option("-a", "--armor", "armored", is_flag=True, help="Write text.")
@options.output
@options.source
def encrypt(
    params: str,
    names: tuple[str, ...],
    groups: tuple[str, ...],
    others: tuple[str, ...],
    at: str | None,
    period: int | None,
    show_period: bool,
    sign: str | None,
    armored: bool,
    output: str | None,
    source: str,
) -> None:
    """Encrypt a file to names or groups, with no network.

    The result is an age file. Those cannot carry a signature, so with --sign it is a Keytide
    message instead: for one name or group, and of at most 16 MiB.
    """
    if not names and not groups:
        raise click.UsageError("give at least one --to or --to-group")
    if sign and others:
        raise click.UsageError("a signed message has one recipient, so --sign does not go with -r")
    if is_terminal(output) and not armored:
        raise InputError("the output is binary, and this is a terminal; use -o FILE, -a, or a pipe")
    sender = Sender.load(params)
    period = choose_period(sender, at, period)
    with reading(source, "Encrypting") as file, writing(output, source, Contents.PUBLIC) as target:
        if not sign:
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
        recipient, signer, plaintext = (
            one_recipient(names, groups),
            SigningKey.load(sign),
            file.read(limits.PLAINTEXT_SIZE + 1),
        )
        chosen = sender.choose_period(period=period)
        message = sender.make_message(plaintext, recipient, chosen, show_period, signer)
        target.write(armor.wrap("message", message) if armored else message)
