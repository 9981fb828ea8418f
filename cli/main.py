"""The `keytide` command. A subcommand's module is imported only when it runs, to keep start-up short."""

import gc
import os
import signal
import sys
from collections.abc import Mapping
from importlib import import_module
from itertools import pairwise
from typing import ClassVar, NoReturn

import click

from keytide.cli.console.descriptors import standard_streams
from keytide.cli.console.suggestions import SuggestingGroup
from keytide.cli.console.terminal import say
from keytide.reporting.errors import KeytideError, explain

_SECTIONS = {
    "Try it": {"demo": "demo"},
    "Authority": {
        "init": "authority.serving",
        "enroll": "authority.enroll",
        "revoke": "authority.revoke",
        "ticket": "authority.tickets",
        "list": "authority.listing",
        "publish": "authority.serving",
        "serve": "authority.serving",
        "rotate": "authority.rotation",
        "retire": "authority.rotation",
    },
    "Devices and senders": {
        "join": "device.join",
        "subscribe": "device.subscribe",
        "secret": "device.secret",
        "encrypt": "sender.encrypt",
        "decrypt": "device.decrypt",
        "send": "sender.send",
        "receive": "device.receive",
        "refresh": "sender.refresh",
        "keygen": "authority.operators",
        "recipient": "age.strings",
        "identity": "age.strings",
    },
    "Signing by name": {
        "sign": "proofs.files",
        "verify": "proofs.files",
        "token": "proofs.tokens",
        "gate": "proofs.tokens",
    },
    "Carrying updates": {
        "relay": "relay.serving",
        "export": "relay.bundles",
        "import": "relay.bundles",
        "watch": "relay.watch",
    },
    "Operations": {
        "status": "status",
        "plan": "status",
        "topics": "authority.topics",
        "inspect": "inspect",
        "operator": "authority.operators",
        "audit": "authority.operators",
        "protect": "authority.serving",
        "backup": "authority.backup",
        "restore": "authority.backup",
        "recover": "authority.backup",
    },
}
_TOKEN_START = "la1rZXl0aWRlLXRva2Vu"
"""Every token begins so: the record's kind, in base64."""
_DAEMONS = {"serve", "relay", "subscribe", "receive", "gate"}
_MODULES = {name: module for section in _SECTIONS.values() for name, module in section.items()}


class _Commands(SuggestingGroup):
    other_words: ClassVar[Mapping[str, str]] = {
        **SuggestingGroup.other_words,
        "add": "enroll",
        "remove": "revoke",
        "sync": "subscribe",
    }

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        # What an import makes is never garbage. Not searching it, now or at exit, saves a seventh of a short run.
        gc.disable()
        values = vars(import_module(f"keytide.cli.{_MODULES[cmd_name]}")).values()
        gc.freeze()
        gc.enable()
        return next(value for value in values if isinstance(value, click.Command) and value.name == cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in _SECTIONS.items():
            commands = filter(None, (self.get_command(ctx, name) for name in names))
            with formatter.section(title):
                formatter.write_dl([(f"{command.name:9}", command.get_short_help_str(68)) for command in commands])


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="keytide", message="keytide %(version)s")
@click.option("--config", metavar="FILE", help="TLS and credentials for Kafka, Redis and relays.")
def keytide(config: str | None) -> None:
    """Encrypt to a name and a time, and take a name's access away.

    \b
    An authority issues a key for each name, and can revoke it. Time is cut into
    periods, an hour by default. For each period it publishes an update on a bus
    (Kafka, or a local file); a worker is the process that does so. A device keeps
    its key and the updates in a directory, its home, and needs both to decrypt.
    A sender needs only the authority's public file, params.pub. A relay carries
    updates and mail over HTTP. The registry is the authority's record of its keys.

    KEYTIDE_AUTHORITY, KEYTIDE_HOME and KEYTIDE_PARAMS stand in for --authority, --home and --params.

    Exit status: 0 done, 1 failed, 2 wrong usage, 3 no held key opens it, 4 this key is revoked.
    """
    if config:
        os.environ["KEYTIDE_CONFIG"] = config


def _terminated(*_: object) -> NoReturn:
    sys.exit(143)  # As an exception, so that half-written files are taken away.


def _fail(error: BaseException) -> NoReturn:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, UnicodeError):
        say("a name or path holds bytes that are not valid text here")
    elif isinstance(error, BrokenPipeError):
        pass  # The reader has left, as `head` does.
    elif isinstance(error, KeytideError | OSError | ImportError):
        say(explain(error))
    else:
        raise error
    sys.exit(getattr(error, "exit_status", 1))


def _refuse_stray_secrets(words: list[str]) -> None:
    """An error would quote a ticket or a token that was given in place of a file or a name."""
    for before, word in pairwise(["", *words]):
        is_in_its_place = "--ticket" in (before, word.partition("=")[0]) and "join" in words
        if "ktticket_" in word and not is_in_its_place and not {"ticket", "cancel"} <= set(words):
            say("an argument holds a ticket, which is a secret; give it to `keytide join --ticket`, in a file")
            sys.exit(2)
        if _TOKEN_START in word:
            say("an argument holds a token, which is a secret; give it in a file, or on standard input")
            sys.exit(2)


def main() -> None:
    if os.getpid() == 1:
        from keytide.cli.console.first_process import leave_an_init_behind

        leave_an_init_behind()
    signal.signal(signal.SIGTERM, _terminated)
    _refuse_stray_secrets(sys.argv[1:])
    if _DAEMONS.intersection(sys.argv[1:4]) and not any(map(os.isatty, range(3))):
        signal.signal(signal.SIGHUP, lambda *_: None)  # A reload may come while it is still starting.
    try:
        with standard_streams():
            keytide(prog_name="keytide")
    except Exception as error:
        _fail(error)
