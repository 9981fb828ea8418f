"""`rotate` and `retire`."""

import os
import shlex
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from keytide.authority import Authority, Cure, Rotation
from keytide.authority.directory import MASTER, PARAMS
from keytide.cli.authority.cure_report import cure_json, cure_lines, cure_warnings
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options
from keytide.cli.console.terminal import progress, say, show, show_done, to_json
from keytide.reporting.text import counted, quoted
from keytide.schemas.codec.ed25519 import SigningKey


def _advice(done: Rotation, authority: Authority, directory: str) -> Iterator[str]:
    master, params = Path(directory, MASTER), Path(directory, PARAMS)
    if done.was_begun:
        yield "an earlier run had begun this generation; another can follow once its first period is published"
    if done.is_late:
        yield "warning: it starts later than --at asked, since that period was sealed before the handovers were out"
    yield f"take a backup now, as older ones lack the new key, and copy {master} to every other worker"
    if done.generation == 2:
        yield (
            "warning: upgrade devices that run the first release (0.1) before this generation begins. They cannot "
            "follow it, so they miss its mail until they are upgraded, and do not say so"
        )
    if not done.stolen:
        retire = f"keytide retire --authority {shlex.quote(directory)} {done.generation - 1}"
        yield f"senders need {params} or `keytide refresh`; once they have it, run `{retire}`"
        return
    yield f"the old generations are retired; give every sender {params} now, or the thief reads what they encrypt"
    yield "give it to every relay and site too, and restart the relays"
    if not done.root_signed:
        yield "no root was pinned, so the thief can offer a link too: compare the fingerprint on each sender"
    if done.first_period > authority.parameters.schedule.period_at(authority.ledger.clock()) + 1:
        yield (
            "warning: periods that have not begun were sealed, so nothing new opens before that start. If the thief "
            "sealed them, run `keytide rotate --stolen --trusted REVISION` with a revision before those seals"
        )
    if done.was_begun:
        yield "if that run was not yours, see `keytide audit`, and run `keytide rotate --stolen --trusted REVISION`"


def _outcome_lines(done: Rotation, authority: Authority) -> Iterator[str]:
    if done.cure:
        yield from cure_lines(done.cure, dry_run=False)
    start = authority.parameters.schedule.describe(done.first_period)
    yield f"generation {done.generation} begins with {start}; {counted(done.handed_over, 'holder')} handed over"
    yield f"its fingerprint is {done.fingerprint}"
    if done.stranded:
        yield f"{counted(len(done.stranded), 'holder')} got no handover, and must be enrolled again by hand:"
        yield from (f"  {quoted(name)}" for name in done.stranded)


def _revision_or_time(text: str | None) -> int | str | None:
    return int(text) if text and text.isascii() and text.strip().isdigit() and len(text) < 20 else text


@click.command()
@options.authority()
@click.option("--at", metavar="TIME", help="The earliest start of the new generation. It waits for the handovers.")
@click.option("--capacity", type=int, metavar="N", help="Of the new tree. Default: as it is.")
@click.option("--scheme", type=click.Choice(["sxdh", "dlin"]), help="Default: as it is.")
@options.mailboxes(default=None)
@options.root
@click.option("--root-key", type=options.INPUT, metavar="FILE", help="The private key of the root that is pinned.")
@click.option("--stolen", is_flag=True, help="The master key is stolen: retire it from the next period.")
@click.option(
    "--trusted",
    metavar="REVISION|TIME",
    help="With --stolen: the last moment before the theft. Later keys and operators are shut out.",
)
@click.option("--dry-run", is_flag=True, help="With --stolen: show what the journal has gained, and change nothing.")
@options.as_json
def rotate(
    directory: str, root_key: str | None, trusted: str | None, dry_run: bool, as_json: bool, **wish: Any
) -> None:
    """Change the master key, and forget the revoked keys.

    That starts a new generation of the authority. Devices take their new keys by themselves.
    If it is interrupted, run it again.
    """
    if dry_run and not wish["stolen"]:
        raise click.UsageError("--dry-run goes with --stolen")
    root, moment = SigningKey.load(root_key) if root_key else None, _revision_or_time(trusted)
    os.nice(10)  # Minutes of curve work, which must keep no revocation or update waiting.
    with open_authority(directory) as authority:
        cure: Cure | None
        if dry_run:
            cure, advice = authority.preview_cure(trusted=moment, root_key=root), ["nothing has changed"]
            for line in [to_json(cure_json(cure))] if as_json else cure_lines(cure, dry_run=True):
                show(line)
        else:
            with progress("Handing over") as advance:
                done = authority.rotate(root_key=root, trusted=moment, progress=advance, **wish)
            cure, advice = done.cure, list(_advice(done, authority, directory))
            facts = asdict(replace(done, cure=None)) | {"cure": cure_json(cure) if cure else None}
            show_done(*([to_json(facts)] if as_json else _outcome_lines(done, authority)))
    for line in (*(cure_warnings(cure, was_told=trusted is not None) if cure else ()), *advice):
        say(line)


@click.command()
@options.authority()
@click.argument("generation", type=click.IntRange(1))
@click.option("--erase", is_flag=True, help="Also drop its master key, for good. Every device must have its new key.")
def retire(directory: str, generation: int, erase: bool) -> None:
    """Stop the updates of an old master key's generation."""
    with open_authority(directory) as authority:
        retired = authority.retire(generation, erase=erase)
        since = authority.parameters.schedule.describe(retired.retired_from or 0)
    show_done(f"generation {generation} is retired from {since}" + (", and erased" if retired.erased else ""))
    if retired.erased:
        say("relays and sites stop serving its handovers: a device that has not taken its own must be enrolled again")
        say("backups, copies of master.key and devices' key files still open it, until they are destroyed too")
    elif not retired.stolen:
        say(
            "warning: `encrypt` with an old params.pub cannot know this, and makes files that no device opens, as does "
            "mail that was dated ahead with it; `keytide publish --period N` still serves such a period"
        )
