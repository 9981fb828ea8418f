"""`backup`, `restore` and `recover`."""

import shlex
from typing import Any

import click

from keytide.authority.journal import backup as backups
from keytide.authority.recovery.recovering import Recovery
from keytide.authority.restoring import restore as restore_backup
from keytide.cli.authority.unlocking import open_authority, prompting
from keytide.cli.console import options
from keytide.cli.console.running import start_logging
from keytide.cli.console.terminal import say, show, show_done
from keytide.reporting.text import counted, name_of, quoted, some_of

_new_bus = options.combined(
    click.option(
        "--new-bus",
        is_flag=True,
        help="The bus is empty, and on your word no key, ticket, operator or generation has come or gone since.",
    ),
    click.option("--drop-rotation", is_flag=True, help="With --new-bus: give up a rotation that was under way."),
)


def _report(recovery: Recovery) -> None:
    show(f"the registry is up to date; {counted(recovery.replayed, 'change')} came from the bus")
    if recovery.sealed_through is not None:
        show(f"every period through {recovery.sealed_through} counts as published; a new revocation starts after it")
        say("mail that was unread on the old bus is gone; devices need `keytide subscribe --bus` if its address is new")
        say(
            f"it goes on with generation {recovery.generation}. If `keytide inspect` shows a later one in any sender's "
            "params.pub, start no worker: this one may be retired or stolen"
        )
    if tickets := recovery.open_tickets:
        say(f"{counted(len(tickets), 'ticket')} open: {', '.join(tickets)}")
        say("before you start a worker, cancel any that was used or cancelled since: `keytide ticket cancel ID`")
    if recovery.sealed_through is not None:
        say("remove again any operator whom you had removed since; `keytide operator list` shows who is there")
    for name, period in recovery.revoked_again.items():
        show(f"revoked {quoted(name)} from period {period}")


@click.command()
@options.authority()
@click.option(
    "-o",
    "--output",
    type=options.OUTPUT,
    metavar="FILE",
    required=True,
    help="The file to write. It holds the master key.",
)
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def backup(directory: str, output: str, force: bool) -> None:
    """Save a whole authority in one file."""
    with open_authority(directory) as authority:
        revision = backups.backup(authority, output, force=force)
    show_done(f"saved revision {revision} to {name_of(output)}; keep it as safe as the master key", beside=output)


@click.command()
@click.argument("path", type=options.INPUT, metavar="FILE")
@click.argument("directory", type=options.DIRECTORY, metavar="DIR")
@click.option("--registry", metavar="URL", help="redis(s)://..., or a path. Default: in DIR.")
@click.option("--bus", metavar="URL", help="Default: the bus that the backup names.")
@_new_bus
@click.option(
    "--params",
    type=options.INPUT,
    metavar="FILE",
    help="With --new-bus: the newest params.pub that you can find, to check for a later rotation.",
)
@click.option("--stolen", is_flag=True, help="The master key is stolen: take nothing from the bus.")
@options.replicas
@options.lossy_redis
def restore(path: str, directory: str, **choices: Any) -> None:
    """Make an authority from a backup, and catch up from the bus."""
    start_logging()
    recovery = restore_backup(path, directory, unlock=prompting(), **choices)
    if choices["stolen"]:
        cure = f"keytide rotate --authority {shlex.quote(directory)} --stolen"
        show_done(f"restored the backup alone; it does nothing until you run `{cure}`")
        if tickets := recovery.cancelled_tickets:
            say(f"cancelled {counted(len(tickets), 'ticket')}, as nothing shows their uses since: {some_of(tickets)}")
    else:
        _report(recovery)


@click.command()
@options.authority()
@_new_bus
def recover(directory: str, new_bus: bool, drop_rotation: bool) -> None:
    """Bring a stale or emptied registry up to date from the bus."""
    with open_authority(directory) as authority:
        _report(authority.recover(new_bus=new_bus, drop_rotation=drop_rotation))
