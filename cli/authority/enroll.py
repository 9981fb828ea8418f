"""`enroll`: on the authority's own machine, or as an operator's command."""

import shlex
from collections.abc import Iterator
from typing import Any

import click

from keytide.authority import Authority
from keytide.authority.enrolment.bulk import enroll_all, with_defaults
from keytide.authority.enrolment.key_index import INDEX
from keytide.authority.enrolment.name_list import NameList
from keytide.authority.rules import Enrolment
from keytide.cli.authority.aftermath import Aftermath, Gates, gates_of
from keytide.cli.authority.holder_options import Shared, shared_options
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options
from keytide.cli.console.terminal import progress, say, show, show_done
from keytide.reporting.text import counted, in_full, name_of, some_of
from keytide.schemas.authority.commands import Receipt
from keytide.schemas.names import DEFAULT_DEVICE, canonical, label_or_none
from keytide.schemas.periods import Schedule


def _say_what_gates_do(aftermath: Aftermath, keys: int, choices: dict[str, bool]) -> None:
    if choices["reissue"] and not choices["planned"]:
        for line in aftermath.of_a_reissue(keys):
            say(line)


def _enroll_list(authority: Authority, names: NameList, out_dir: str, dry_run: bool, choices: dict[str, bool]) -> None:
    with progress("Enrolling") as advance:
        summary = enroll_all(authority, names, out_dir, dry_run=dry_run, progress=advance, **choices)
    for row in names.rows if dry_run else ():
        show("\t".join(filter(None, (row.title, ", ".join(row.groups), row.wrap_to))).expandtabs(32))
    parts = [f"{'would enrol' if dry_run else 'enrolled'} {counted(summary.enrolled, 'name')}"]
    if summary.revoked_from is not None:
        since = authority.parameters.schedule.describe(summary.revoked_from)
        keys = counted(summary.revoked, "live key")
        parts.append(f"would revoke {keys}, from {since}" if dry_run else f"revoked {keys}, from {since}")
    if summary.resumed:
        parts.append(f"{summary.resumed:,} taken up from an interrupted run")
    if summary.unchanged:
        parts.append(f"{summary.unchanged:,} had their key already")
    if not dry_run:
        parts.append(f"see {out_dir}/{INDEX}")
    show_done("; ".join(parts), *summary.notes)
    if summary.revoked_from is not None and not dry_run:
        aftermath = Aftermath(authority.parameters.schedule, summary.revoked_from, gates_of(authority))
        _say_what_gates_do(aftermath, summary.revoked, choices)


def _describe_beside_the_others(done: Enrolment) -> Iterator[str]:
    """A new device gets no group unasked, and an operator's key gets no expiry."""
    labels = [each.device or DEFAULT_DEVICE for each in done.other_devices]
    yield f"the name's other devices stay live: {some_of(labels)}"
    if done.previous:
        return
    theirs = {group for each in done.other_devices for group in each.groups}
    if lacking := sorted(theirs.difference(done.holder.groups)):
        groups = shlex.join(f"--group={group}" for group in lacking)
        yield (
            f"the new device is not in their groups {some_of(lacking, 16)}; to put it in them, "
            f"run the command again with `--reissue --planned --force --keep-groups {groups}`"
        )
    if all(each.revoked_from is not None for each in done.other_devices):
        yield "they are all set to expire; the new one is not, until `revoke --at`"


def _describe(done: Enrolment, schedule: Schedule, *, keep_groups: bool) -> Iterator[str]:
    if done.resumed:
        yield "an interrupted run had issued this key"
    if done.replaced_from is not None:
        yield f"the old key is revoked from {schedule.describe(done.replaced_from)}"
    if done.cancelled_tickets:
        yield f"the ticket that the device came by is cancelled: {some_of(done.cancelled_tickets)}"
    if done.revives and done.previous:
        yield f"this name had been revoked, from period {done.previous.revoked_from}; its old key stays revoked"
    if done.other_devices:
        yield from _describe_beside_the_others(done)
    for number in done.left_out_of:
        yield f"generation {number} is full, or its key would not fit the file, so this key opens nothing of that one"
    if keep_groups and done.revives and not done.holder.groups:
        yield "its old key's record has no groups to keep, so the new one is in none; see --group"
    if done.dropped_groups:
        groups = shlex.join(f"--group={group}" for group in done.dropped_groups)
        yield (
            f"the new key is not in the old one's groups {some_of(done.dropped_groups, 16)}; to put it back in them, "
            f"run the command again with `--reissue --force --keep-groups {groups}`"
        )
    if done.dropped_expiry is not None:
        yield f"the old key was to expire with period {done.dropped_expiry}; the new one does not, until `revoke --at`"


def _describe_receipt(receipt: Receipt, schedule: Schedule, *, reissue: bool, keep_groups: bool) -> Iterator[str]:
    """A receipt is public, so it does not say what the old key's groups were."""
    if receipt.effective_period is None:
        return
    if not reissue:
        yield "this name had been revoked"
    yield f"the old key is revoked from {schedule.describe(receipt.effective_period)}"
    if not keep_groups:
        yield (
            "any group of the old key that --group did not name is dropped; to put it back in one, run the command "
            "again with `--reissue --force --keep-groups --group GROUP`"
        )


@click.command()
@click.argument("name", required=False)
@click.option("--group", "groups", metavar="GROUP", multiple=True, help="A group to be in.")
@click.option("--reissue", is_flag=True, help="Revoke the old key and issue a new one. With --from, for every row.")
@click.option("--planned", is_flag=True, help="With --reissue: the old key is not stolen, so gates need no notice.")
@click.option("--keep-groups", is_flag=True, help="A new key keeps its old one's groups. A new device gets the name's.")
@click.option("--skip-revoked", is_flag=True, help="Pass over the rows whose name is revoked.")
@click.option("--reissue-revoked", is_flag=True, help="Give a new key to just the rows whose name is revoked.")
@click.option(
    "--skip-enrolled",
    is_flag=True,
    help="Pass over the rows that are enrolled in other groups, or into another directory.",
)
@click.option("--wrap-to", metavar="KEY", help="Encrypt the key file to the device's age or SSH public key.")
@click.option("-o", "--output", type=options.OUTPUT, metavar="FILE", help="The key file to write.")
@click.option("--out-dir", type=options.DIRECTORY, metavar="DIR", help="Where the key files of --from go.")
@click.option("--force", is_flag=True, help="Replace key files that exist.")
@shared_options
def enroll(
    name: str | None,
    groups: tuple[str, ...],
    wrap_to: str | None,
    output: str | None,
    out_dir: str | None,
    **given: Any,
) -> None:
    """Issue a key for a name, or for each name in a file."""
    choices = {key: given.pop(key) for key in ("reissue", "keep_groups", "force", "planned")}
    row_choices = {key: given.pop(key) for key in ("skip_revoked", "reissue_revoked", "skip_enrolled")}
    shared = Shared(**given)
    options.exactly_one(NAME=name, from_=shared.source)
    label = label_or_none(shared.device)
    if name is None:
        if not out_dir or output or not shared.directory:
            raise click.UsageError("--from goes with --authority and --out-dir")
        with open_authority(shared.directory) as authority:
            names = shared.names() or NameList("", [], [])
            if groups or wrap_to or label is not None:
                names = with_defaults(names, groups, wrap_to, label)
            return _enroll_list(authority, names, out_dir, shared.dry_run, choices | row_choices)
    if not output or out_dir or shared.dry_run or any(row_choices.values()):
        raise click.UsageError("a NAME goes with -o FILE; --out-dir, --dry-run and the options on rows are for --from")
    if shared.directory:
        with open_authority(shared.directory) as authority:
            done = authority.enroll(name, output, groups=groups, wrap_to=wrap_to, device=shared.device, **choices)
            old_end = done.replaced_from or (done.previous.revoked_from if done.previous else None)
            aftermath = Aftermath(authority.parameters.schedule, old_end or 0, gates_of(authority))
        leaf, notes = (
            done.holder.leaf,
            _describe(done, authority.parameters.schedule, keep_groups=choices["keep_groups"]),
        )
    elif not wrap_to:
        raise click.UsageError("a key that crosses the bus must be wrapped; pass --wrap-to")
    else:
        with shared.operator() as operator:
            receipt = operator.enroll(name, output, groups=groups, wrap_to=wrap_to, device=shared.device, **choices)
        reissue, keep_groups = choices["reissue"], choices["keep_groups"]
        leaf = receipt.leaf or 0
        aftermath = Aftermath(operator.parameters.schedule, receipt.effective_period or 0, Gates.UNKNOWN)
        notes = _describe_receipt(receipt, operator.parameters.schedule, reissue=reissue, keep_groups=keep_groups)
        if label and not groups and not keep_groups and receipt.effective_period is None:
            notes = iter(["it is in no group, whichever the name's other devices are in; see --group"])
    whom = in_full(canonical(name)) + (f", device {in_full(label)}," if label else "")
    enrolled = f"enrolled {whom} on leaf {leaf}; its key is in {name_of(output)}"
    show_done(enrolled, *notes, beside=output)
    _say_what_gates_do(aftermath, 1, choices)
