"""`relay`."""

import re
from typing import Any

import click

from keytide.cli.console import options
from keytide.cli.console.running import run_until_stopped, start_logging
from keytide.reporting.errors import InputError
from keytide.runtime.reloading import Reloading
from keytide.schemas import limits
from keytide.schemas.names import canonical
from keytide.storage.files import read_secret


def _token_in(path: str) -> str:
    token = read_secret(path).strip()
    if not re.fullmatch(r"[\x21-\x7e]{8,}", token):
        raise InputError(f"{path}: a token is one word of at least 8 ASCII characters")
    return token


@click.command()
@options.params()
@options.bus()
@options.listen("Default: 127.0.0.1:8080.", default="127.0.0.1:8080")
@click.option("--cache", metavar="URL", help="A redis(s)://... cache to share with other relays.")
@click.option("--accept-messages", is_flag=True, help="Take messages from senders.")
@click.option("--message-size", type=click.IntRange(1, limits.BUS_RECORD_SIZE), metavar="BYTES", help="The largest.")
@click.option(
    "--message-rate", type=options.NumberRange(0.001, 1e9), metavar="N", help="A second, for each client. Default: 50."
)
@click.option(
    "--token-file",
    type=options.INPUT,
    metavar="FILE",
    help="Senders must give the token in it: one word, of 8 or more characters.",
)
@click.option("--members-of", metavar="GROUP", help="Take messages only from live members of this group.")
@click.option("--accept-commands", is_flag=True, help="Take joins, and operators' commands.")
@click.option(
    "--command-rate", type=options.NumberRange(0.001, 1e9), metavar="N", help="A second, for each client. Default: 50."
)
@click.option("--accept-secrets", is_flag=True, help="Take secrets from their publishers. It serves them in any case.")
@click.option("--secrets-from", metavar="NAME", multiple=True, help="Take secrets only from this publisher.")
@click.option(
    "--secret-rate", type=options.NumberRange(0.001, 1e9), metavar="N", help="A second, for each client. Default: 50."
)
@click.option("--proxies", type=click.IntRange(0), metavar="N", help="How many in front add to X-Forwarded-For.")
@options.log_format
def relay(
    params: str,
    bus: str,
    listen: str,
    cache: str | None,
    accept_messages: bool,
    message_size: int | None,
    message_rate: float | None,
    token_file: str | None,
    members_of: str | None,
    accept_commands: bool,
    command_rate: float | None,
    accept_secrets: bool,
    secrets_from: tuple[str, ...],
    secret_rate: float | None,
    proxies: int | None,
    log_format: str,
) -> None:
    """Serve updates, mail and secrets to devices over HTTP."""
    from keytide.relay import CommandLimits, MessageLimits, SecretLimits, serve

    token = Reloading("the relay's token", lambda: _token_in(token_file or "")) if token_file else None
    given: dict[str, Any] = {"size": message_size, "rate": message_rate, "current_token": token}
    given["members_of"] = None if members_of is None else canonical(members_of)
    accept_messages = accept_messages or members_of is not None
    chosen = {name: value for name, value in given.items() if value is not None}
    accept_secrets = accept_secrets or bool(secrets_from)
    if (chosen or (proxies is not None and not accept_commands and not accept_secrets)) and not accept_messages:
        raise click.UsageError("the limits on messages go with --accept-messages")
    if command_rate and not accept_commands:
        raise click.UsageError("--command-rate goes with --accept-commands")
    if secret_rate and not accept_secrets:
        raise click.UsageError("--secret-rate goes with --accept-secrets")
    secrets = SecretLimits(secret_rate or SecretLimits.rate, proxies or 0, secrets_from) if accept_secrets else None
    messages = MessageLimits(**chosen, proxies=proxies or 0) if accept_messages else None
    commands = CommandLimits(command_rate or CommandLimits.rate, proxies or 0) if accept_commands else None
    start_logging(log_format)
    run_until_stopped(serve(params, bus, listen, cache, messages, commands, secrets))
