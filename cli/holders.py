"""`enroll`, `revoke` and `list`: on the authority's own machine, or as an operator's commands."""

from dataclasses import dataclass
from typing import Any

import click

from keytide.authority import Authority, Operator
from keytide.authority.bulk import enroll_all, with_defaults
from keytide.authority.key_index import INDEX
from keytide.authority.name_list import NameList, read_name_list
from keytide.cli import options
from keytide.cli.terminal import progress, say, show, show_done, to_json
from keytide.cli.unlocking import open_authority
from keytide.schemas.errors import RefusedError
from keytide.schemas.names import canonical
from keytide.schemas.periods import Schedule
from keytide.schemas.streams import name_of
from keytide.schemas.text import counted, printable, quoted

_shared_options = options.combined(
    options.authority(required=False),
    click.option(
        "--operator-key",
        type=options.INPUT,
        metavar="FILE",
        help="Send a signed command instead. Needs --params and --bus.",
    ),
    options.params(required=False),
    options.bus(required=False),
    click.option(
        "--timeout", type=click.FloatRange(0, 86400), default=30, help="Seconds to wait for a receipt. Default: 30."
    ),
    click.option(
        "--from", "source", type=options.INPUT, metavar="FILE", help="A list of names, or a CSV with a name column."
    ),
    click.option("--column", metavar="HEADING", help="The column that holds the names."),
    click.option("--no-header", is_flag=True, help="Every line of the file is one name."),
    click.option("--encoding", metavar="NAME", help="The file's code page, if it is not Unicode."),
    click.option("--dry-run", is_flag=True, help="Check, and change nothing."),
)


@dataclass(frozen=True)
class _Shared:
    directory: str | None
    operator_key: str | None
    params: str | None
    bus: str | None
    timeout: float
    source: str | None
    column: str | None
    no_header: bool
    encoding: str | None
    dry_run: bool

    def __post_init__(self) -> None:
        options.exactly_one(authority=self.directory, operator_key=self.operator_key)
        if not bool(self.operator_key) == bool(self.params) == bool(self.bus):
            raise click.UsageError("--operator-key, --params and --bus go together")
        if self.operator_key and self.dry_run:
            raise click.UsageError("--dry-run needs --authority")

    def operator(self) -> Operator:
        return Operator(self.params or "", self.bus or "", self.operator_key or "", timeout=self.timeout)

    def names(self) -> NameList | None:
        if self.source is None:
            return None
        names = read_name_list(self.source, column=self.column, header=not self.no_header, encoding=self.encoding)
        for note in names.notes:
            say(f"{self.source}: {note}")
        return names


def _enroll_list(authority: Authority, names: NameList, out_dir: str, dry_run: bool, **choices: bool) -> None:
    with progress("Enrolling") as advance:
        summary = enroll_all(authority, names, out_dir, dry_run=dry_run, progress=advance, **choices)
    for row in names.rows if dry_run else ():
        show("\t".join(filter(None, (row.name, ", ".join(row.groups), row.wrap_to))).expandtabs(32))
    parts = [f"{'would enrol' if dry_run else 'enrolled'} {counted(summary.enrolled, 'name')}"]
    parts += [f"{summary.resumed:,} taken up from an interrupted run"] * bool(summary.resumed)
    parts += [f"{summary.unchanged:,} had their key already"] * bool(summary.unchanged)
    show("; ".join(parts if dry_run else [*parts, f"see {out_dir}/{INDEX}"]))


@click.command()
@click.argument("name", required=False)
@click.option("--group", "groups", metavar="GROUP", multiple=True, help="A group to be in.")
@click.option("--reissue", is_flag=True, help="Revoke the name's old key, and issue a new one.")
@click.option("--wrap-to", metavar="age1...", help="Encrypt the key file to the device's age recipient.")
@click.option("-o", "--output", type=options.OUTPUT, metavar="FILE", help="The key file to write.")
@click.option("--out-dir", type=options.DIRECTORY, metavar="DIR", help="Where the key files of --from go.")
@click.option("--force", is_flag=True, help="Replace key files that exist.")
@_shared_options
def enroll(
    name: str | None,
    groups: tuple[str, ...],
    reissue: bool,
    wrap_to: str | None,
    output: str | None,
    out_dir: str | None,
    force: bool,
    **given: Any,
) -> None:
    """Issue a key for a name, or for each name in a file."""
    shared = _Shared(**given)
    options.exactly_one(NAME=name, from_=shared.source)
    if name is None:
        if not out_dir or output or not shared.directory:
            raise click.UsageError("--from goes with --authority and --out-dir")
        with open_authority(shared.directory) as authority:
            names = shared.names() or NameList("", [], [])
            names = with_defaults(names, groups, wrap_to) if groups or wrap_to else names
            return _enroll_list(authority, names, out_dir, shared.dry_run, reissue=reissue, force=force)
    if not output or out_dir or shared.dry_run:
        raise click.UsageError("a NAME goes with -o FILE; --out-dir and --dry-run are for --from")
    if shared.directory:
        with open_authority(shared.directory) as authority:
            done = authority.enroll(name, output, groups=groups, reissue=reissue, wrap_to=wrap_to, force=force)
            leaf, replaced_from, schedule = done.holder.leaf, done.replaced_from, authority.parameters.schedule
    elif not wrap_to:
        raise click.UsageError("a key that crosses the bus must be wrapped; pass --wrap-to")
    else:
        with shared.operator() as operator:
            receipt = operator.enroll(name, output, groups=groups, reissue=reissue, wrap_to=wrap_to, force=force)
            leaf, replaced_from, schedule = receipt.leaf or 0, receipt.effective_period, operator.parameters.schedule
    lines = [f"enrolled {quoted(canonical(name))} on leaf {leaf}; its key is in {name_of(output)}"]
    if replaced_from is not None:
        lines.append(f"the old key is revoked from {schedule.describe(replaced_from)}")
    show_done(*lines, beside=output)


def _report(revoked: list[tuple[str, int, int]], schedule: Schedule, as_json: bool, dry_run: bool) -> None:
    period = max(period for *_, period in revoked)
    if as_json:
        holders = [{"name": name, "leaf": leaf, "revoked_from": start} for name, leaf, start in revoked]
        print(to_json({"effective_period": period, "effective_time": schedule.start(period), "holders": holders}))
    else:
        whom = quoted(revoked[0][0]) if len(revoked) == 1 else counted(len(revoked), "name")
        show(f"{'would revoke' if dry_run else 'revoked'} {whom} from {schedule.describe(period)}")


@click.command()
@click.argument("names", nargs=-1)
@click.option("--at", metavar="TIME", help="Let the key expire with the start of the period that holds this time.")
@options.as_json
@_shared_options
def revoke(names: tuple[str, ...], at: str | None, as_json: bool, **given: Any) -> None:
    """Shut names out, from the first period that is not yet sealed."""
    shared = _Shared(**given)
    options.exactly_one(NAMES=names, from_=shared.source)
    listed = shared.names()
    wanted = list(dict.fromkeys([row.name for row in listed.rows] if listed else map(canonical, names)))
    if shared.directory:
        with open_authority(shared.directory) as authority, progress("Revoking") as advance:
            if listed:
                faults = []
                holders = authority.ledger.named([row.name for row in listed.rows])
                for done, (row, holder) in enumerate(zip(listed.rows, holders, strict=True)):
                    advance(done, len(listed.rows))
                    faults += [] if holder else [(row.number, f"{quoted(row.name)} is not enrolled")]
                if faults:
                    listed.refuse(faults)
            revocation = authority.revoke(wanted, at=at, dry_run=shared.dry_run)
        revoked = [(holder.name, holder.leaf, holder.revoked_from or 0) for holder in revocation.holders]
        return _report(revoked, authority.parameters.schedule, as_json, shared.dry_run)
    with shared.operator() as operator:
        receipts = list(zip(wanted, operator.revoke(wanted, at=at), strict=True))
    if revoked := [(name, r.leaf or 0, r.effective_period or 0) for name, r in receipts if not r.refusal]:
        _report(revoked, operator.parameters.schedule, as_json, dry_run=False)
    if refused := [f"{quoted(name)}: {receipt.reason}" for name, receipt in receipts if receipt.refusal]:
        raise RefusedError("\n".join(refused))


@click.command("list")
@options.authority()
@options.as_json
def list_holders(directory: str, as_json: bool) -> None:
    """List each name's newest key, and its groups."""
    with open_authority(directory) as authority:
        unsealed, opening = authority.ledger.head().unsealed, "["
        for holder in authority.holders():
            if as_json:
                row = {
                    "name": holder.name,
                    "groups": holder.groups,
                    "revoked_from": holder.revoked_from,
                    "leaf": holder.leaf,
                }
                print(opening, to_json(row), sep="\n", end="")
                opening = ","
                continue
            state = "active"
            if holder.revoked_from is not None:
                verb = "expires with" if holder.revoked_from > unsealed else "revoked from"
                state = f"{verb} period {holder.revoked_from}"
            groups = f"  groups: {', '.join(holder.groups)}" if holder.groups else ""
            print(printable(f"{holder.name:24}  leaf {holder.leaf:<10}  {state}{groups}"))
        if as_json:
            print("[]" if opening == "[" else "\n]")
