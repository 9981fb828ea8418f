"""`join`."""

import os

import click

from keytide.cli.console import options
from keytide.cli.console.running import start_logging
from keytide.cli.console.terminal import say, show_done
from keytide.reporting.errors import InputError, UnavailableError
from keytide.reporting.text import quoted, redacted
from keytide.schemas.authority.ticket import PREFIX
from keytide.storage.files import expanded, read_text, secret_from_environment
from keytide.subscriber import Subscriber
from keytide.subscriber.home.status import describe_start

_VARIABLE = "KEYTIDE_TICKET"


def _check_exists(path: str, source: str) -> None:
    """The path is not quoted, since it may be a ticket whose start is damaged."""
    if not os.path.lexists(expanded(path)):
        raise InputError(f"{source} names no file that exists")


def _ticket_text(context: click.Context, given: str | None) -> str:
    if given is None:
        if path := os.environ.get(f"{_VARIABLE}_FILE"):
            _check_exists(path, f"{_VARIABLE}_FILE")
        text = secret_from_environment(_VARIABLE)
        if text and not path and PREFIX not in text.lower():
            raise InputError(f"{_VARIABLE} holds no ticket; for the name of a file, use {_VARIABLE}_FILE")
        if text:
            return text
        raise click.UsageError(f"give the ticket with --ticket FILE, --ticket - or {_VARIABLE}")
    if PREFIX in given and not os.path.lexists(given):
        say(f"warning: other users of this machine can see a command line; give a ticket in a file or {_VARIABLE}")
        return given
    if given != "-":
        _check_exists(given, "--ticket")
    return read_text(options.INPUT.convert(given, None, context))


@click.command()
@options.home()
@click.option(
    "--ticket", metavar="FILE", help=f"The file that holds it, or - for standard input. Default: {_VARIABLE}."
)
@click.option("--name", metavar="NAME", help="The name to take, if the ticket is for a pattern.")
@click.option("--device", metavar="LABEL", help="A label for this one among the name's devices.")
@click.option("--timeout", type=options.NumberRange(0, 86400), default=60, help="Seconds to wait. Default: 60.")
@click.pass_context
def join(
    context: click.Context, home: str, ticket: str | None, name: str | None, device: str | None, timeout: float
) -> None:
    """Enrol this device with a ticket, and make its home.

    It can be run again at any time: after an interruption it finishes, and otherwise it changes nothing.
    A home that has its key uses no other ticket, and warns of that.
    """
    start_logging()
    with Subscriber.join(home, _ticket_text(context, ticket), name=name, device=device, timeout=timeout) as subscriber:
        status = subscriber.status()
        groups = f", in {' and '.join(map(quoted, status.groups))}" if status.groups else ""
        show_done(f"joined as {quoted(status.name)}{groups}; the home follows {redacted(status.bus)}")
        if status.starts_with is not None:
            raise UnavailableError(describe_start(subscriber.home, status.starts_with))
        if status.rotation_fault or status.newest_period is None:
            raise UnavailableError(status.rotation_fault or "no update has come yet; `keytide subscribe` fetches it")
        if faults := (subscriber.sync() if status.secrets else status).secret_faults:
            say("\n".join(faults))  # The device has joined all the same.
