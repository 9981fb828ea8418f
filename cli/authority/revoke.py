"""`revoke`: on the authority's own machine, or as an operator's commands."""

from dataclasses import asdict, dataclass
from typing import Any

import click

from keytide.authority import Authority, Operator, Revocation
from keytide.authority.enrolment.name_list import NameList
from keytide.authority.revocation_rules import Target, is_known
from keytide.cli.authority.holder_options import Shared, shared_options
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options
from keytide.cli.console.terminal import progress, say, show_done, to_json
from keytide.reporting.errors import RefusedError
from keytide.reporting.text import counted, quoted, some_of
from keytide.schemas.names import canonical, holder_id, holder_title, label_or_none
from keytide.schemas.periods import Schedule


@dataclass(frozen=True)
class _Revoked:
    name: str
    leaf: int
    revoked_from: int
    device: str | None = None

    @property
    def row(self) -> dict[str, object]:
        return {key: value for key, value in asdict(self).items() if value is not None}


def _whom(revoked: list[_Revoked]) -> str:
    names = list(dict.fromkeys(each.name for each in revoked))
    whom = quoted(names[0]) if len(names) == 1 else counted(len(names), "name")
    if len(revoked) > len(names):
        return f"{whom}, on {counted(len(revoked), 'device')},"
    return f"{whom}, on the device {quoted(revoked[0].device)}," if len(names) == 1 and revoked[0].device else whom


def _report(revoked: list[_Revoked], schedule: Schedule, *, as_json: bool, dry_run: bool) -> None:
    period = max((each.revoked_from for each in revoked), default=None)
    if as_json:
        time = None if period is None else schedule.start(period)
        print(to_json({"effective_period": period, "effective_time": time, "holders": [each.row for each in revoked]}))
    elif period is not None:
        show_done(f"{'would revoke' if dry_run else 'revoked'} {_whom(revoked)} from {schedule.describe(period)}")


def _check_all_are_enrolled(authority: Authority, listed: NameList, targets: list[Target]) -> None:
    faults, draft = [], authority.ledger.draft(authority.actor)
    draft.prefetch_names([name for name, _ in targets])
    with progress("Revoking") as advance:
        for done, (row, target) in enumerate(zip(listed.rows, targets, strict=True)):
            advance(done, len(listed.rows))
            if not is_known(draft, target):
                faults.append(
                    (row.number, f"{quoted(holder_title(holder_id(row.name, target[1] or '')))} is not enrolled")
                )
    if faults:
        listed.refuse(faults)


def _report_own(revocation: Revocation, schedule: Schedule, *, as_json: bool, dry_run: bool) -> None:
    """JSON lists every name. The text speaks of those that changed, if any did."""
    revoked = [
        _Revoked(each.name, each.leaf, each.revoked_from or 0, each.device or None) for each in revocation.holders
    ]
    if tickets := revocation.cancelled_tickets:
        say(f"{'would cancel' if dry_run else 'cancelled'} {counted(len(tickets), 'ticket')}: {some_of(tickets)}")
    already = set(revocation.already)
    changed = [each for each in revoked if each.name not in already]
    if already:
        unchanged = f"{counted(len(already), 'name')} unchanged, as a revocation is never put off"
        say(f"{unchanged}; revoked before: {some_of(revocation.already)}")
    if dry_run and not changed and not as_json:
        show_done("would revoke nothing")
    else:
        _report(changed if changed and not as_json else revoked, schedule, as_json=as_json, dry_run=dry_run)


def _revoke_by_command(operator: Operator, targets: list[Target], at: str | None, *, as_json: bool) -> None:
    revoked, refused = [], []
    for (name, device), receipt in zip(targets, operator.revoke_targets(targets, at), strict=True):
        if receipt.refusal:
            refused.append(f"{quoted(name)}: {receipt.reason}")
        elif receipt.effective_period is None:
            say(f"{quoted(name)} has no key yet, and its tickets are cancelled")
        else:
            revoked.append(_Revoked(name, receipt.leaf or 0, receipt.effective_period, device or None))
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

    They can decrypt until then. The answer says when that is. Without --device, it takes every device of the name,
    and cancels the tickets for that one name.
    """
    shared = Shared(**given)
    options.exactly_one(NAMES=names, from_=shared.source)
    listed = shared.names()
    label = label_or_none(shared.device)
    targets: list[Target] = [(canonical(name), label) for name in names]
    targets += [(row.name, label if row.device is None else row.device) for row in (listed.rows if listed else ())]
    if not shared.directory:
        with shared.operator() as operator:
            return _revoke_by_command(operator, list(dict.fromkeys(targets)), at, as_json=as_json)
    with open_authority(shared.directory) as authority:
        if listed:
            _check_all_are_enrolled(authority, listed, targets)
        revocation = authority.revoke_targets(targets, at, dry_run=shared.dry_run)
    _report_own(revocation, authority.parameters.schedule, as_json=as_json, dry_run=shared.dry_run)
