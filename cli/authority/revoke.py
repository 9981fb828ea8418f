"""`revoke`: on the authority's own machine, or as an operator's commands."""

from dataclasses import dataclass
from typing import Any

import click

from keytide.authority import Authority, Operator, Revocation
from keytide.authority.enrolment.name_list import NameList
from keytide.cli.authority.holder_options import Shared, shared_options
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options
from keytide.cli.console.terminal import progress, say, show_done, to_json
from keytide.reporting.errors import RefusedError
from keytide.reporting.text import counted, quoted, some_of
from keytide.schemas.names import canonical
from keytide.schemas.periods import Schedule


@dataclass(frozen=True)
class _Revoked:
    name: str
    leaf: int
    revoked_from: int


def _report(revoked: list[_Revoked], schedule: Schedule, *, as_json: bool, dry_run: bool) -> None:
    period = max(each.revoked_from for each in revoked)
    if as_json:
        print(to_json({"effective_period": period, "effective_time": schedule.start(period), "holders": revoked}))
    else:
        whom = quoted(revoked[0].name) if len(revoked) == 1 else counted(len(revoked), "name")
        show_done(f"{'would revoke' if dry_run else 'revoked'} {whom} from {schedule.describe(period)}")


def _check_all_are_enrolled(authority: Authority, listed: NameList) -> None:
    faults, holders = [], authority.ledger.named([row.name for row in listed.rows])
    with progress("Revoking") as advance:
        for done, (row, holder) in enumerate(zip(listed.rows, holders, strict=True)):
            advance(done, len(listed.rows))
            if holder is None:
                faults.append((row.number, f"{quoted(row.name)} is not enrolled"))
    if faults:
        listed.refuse(faults)


def _report_own(revocation: Revocation, schedule: Schedule, *, as_json: bool, dry_run: bool) -> None:
    """JSON lists every name. The text speaks of those that changed, if any did."""
    revoked = [_Revoked(holder.name, holder.leaf, holder.revoked_from or 0) for holder in revocation.holders]
    already = set(revocation.already)
    changed = [each for each in revoked if each.name not in already]
    if already:
        unchanged = f"{counted(len(already), 'name')} unchanged, as a revocation is never put off"
        say(f"{unchanged}; revoked before: {some_of(revocation.already)}")
    if dry_run and not changed and not as_json:
        show_done("would revoke nothing")
    else:
        _report(changed if changed and not as_json else revoked, schedule, as_json=as_json, dry_run=dry_run)


def _revoke_by_command(operator: Operator, names: list[str], at: str | None, *, as_json: bool) -> None:
    revoked, refused = [], []
    for name, receipt in zip(names, operator.revoke(names, at=at), strict=True):
        if receipt.refusal:
            refused.append(f"{quoted(name)}: {receipt.reason}")
        else:
            revoked.append(_Revoked(name, receipt.leaf or 0, receipt.effective_period or 0))
    if revoked:
        _report(revoked, operator.parameters.schedule, as_json=as_json, dry_run=False)
    if refused:
        raise RefusedError("\n".join(refused))


@click.command()
@click.argument("names", nargs=-1)
@click.option("--at", metavar="TIME", help="Let the key expire with the start of the period that holds this time.")
@options.as_json
@shared_options
def revoke(names: tuple[str, ...], at: str | None, as_json: bool, **given: Any) -> None:
    """Revoke names, normally from the next period.

    They can decrypt until then. The answer says when that is.
    """
    shared = Shared(**given)
    options.exactly_one(NAMES=names, from_=shared.source)
    listed = shared.names()
    wanted = list(dict.fromkeys([row.name for row in listed.rows] if listed else map(canonical, names)))
    if not shared.directory:
        with shared.operator() as operator:
            return _revoke_by_command(operator, wanted, at, as_json=as_json)
    with open_authority(shared.directory) as authority:
        if listed:
            _check_all_are_enrolled(authority, listed)
        revocation = authority.revoke(wanted, at=at, dry_run=shared.dry_run)
    _report_own(revocation, authority.parameters.schedule, as_json=as_json, dry_run=shared.dry_run)
