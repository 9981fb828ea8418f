"""`recipient` and `identity`, for the age command."""

import os
from dataclasses import replace

import click

from keytide.cli.console import options
from keytide.cli.console.terminal import show
from keytide.cli.sender.encrypt import choose_period
from keytide.schemas.age.plugin_strings import PluginIdentity, PluginRecipient
from keytide.schemas.names import one_recipient
from keytide.sender import Sender
from keytide.subscriber import Subscriber


@click.command()
@options.params()
@options.recipients
@options.moment
@options.show_period
def recipient(
    params: str, names: tuple[str, ...], groups: tuple[str, ...], at: str | None, period: int | None, show_period: bool
) -> None:
    """Print a recipient for `age -r`.

    It encrypts to the period that is current at each use, unless --at or --period pins one. After a
    rotation, print it again.
    """
    options.check_one_recipient(names, groups)
    sender, whom = Sender.load(params), one_recipient(names, groups)
    pinned = choose_period(sender, at, period)
    period, newest = sender.choose_period(period=pinned), sender.lineage.newest
    current = sender.generation_for(period)
    found = PluginRecipient(current.encode(), whom.name, whom.is_group, pinned, show_period)
    if pinned is None and newest.number > 1:
        later = None if current == newest.parameters else newest.parameters.encode()
        found = replace(found, later_parameters=later, later_from=newest.first_period)
    show(found.to_text())


@click.command()
@options.home()
def identity(home: str) -> None:
    """Print an identity for `age -i`. It only points at the home."""
    with Subscriber.open(home) as subscriber:
        show(PluginIdentity(os.fsencode(subscriber.home.path)).to_text())
