"""`revoke`: on the authority's own machine, or as an operator's commands."""

import time
from dataclasses import asdict
from typing import Any

import click

from keytide.authority import Authority, Operator, Revocation
from keytide.authority.enrolment.name_list import UNREAD_DEVICES, NameList
from keytide.authority.revocation_rules import Target, is_known
from keytide.cli.authority.aftermath import Aftermath, Gates, gates_of, listed_in_full
from keytide.cli.authority.holder_options import Shared, shared_options
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options
from keytide.cli.console.terminal import progress, say, show_done, to_json
from keytide.reporting.errors import InputError, RefusedError
from keytide.reporting.text import counted, in_full, some_of
from keytide.runtime.frozen import frozen
from keytide.schemas.names import canonical, holder_id, holder_title, label_or_none
from keytide.schemas.periods import Schedule, to_seconds


@frozen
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
    whom = in_full(names[0]) if len(names) == 1 else counted(len(names), "name")
    if len(revoked) > len(names):
        return f"{whom}, on {counted(len(revoked), 'device')},"
    return f"{whom}, on the device {in_full(revoked[0].device)}," if len(names) == 1 and revoked[0].device else whom


def _report(revoked: list[_Revoked], schedule: Schedule, *, as_json: bool, dry_run: bool) -> None:
    period = max((each.revoked_from for each in revoked), default=None)
    if as_json:
        start = None if period is None else schedule.start(period)
        print(to_json({"effective_period": period, "effective_time": start, "holders": [each.row for each in revoked]}))
    elif period is not None:
        show_done(f"{'would revoke' if dry_run else 'revoked'} {_whom(revoked)} from {schedule.describe(period)}")


def _check_no_device_is_meant(authority: Authority, listed: NameList, targets: list[Target]) -> None:
    """A note would come too late, once a name's other devices are revoked."""
    if UNREAD_DEVICES not in listed.notes:
        return
    draft = authority.ledger.draft(authority.actor)
    draft.prefetch_names([name for name, _ in targets])
    for name in (name for name, label in targets if label is None):
        if sum(map(draft.is_live, draft.devices(name))) > 1:
            raise InputError(
                f"{listed.source}: {in_full(name)} has several devices, so nothing was revoked; pass --device-column "
                'device, or to revoke them all, rename the column "device"'
            )


def _check_all_are_enrolled(authority: Authority, listed: NameList, targets: list[Target]) -> None:
    faults, draft = [], authority.ledger.draft(authority.actor)
    draft.prefetch_names([name for name, _ in targets])
    with progress("Revoking") as advance:
        for done, (row, target) in enumerate(zip(listed.rows, targets, strict=True)):
            advance(done, len(listed.rows))
            if not is_known(draft, target):
                faults.append(
                    (row.number, f"{in_full(holder_title(holder_id(row.name, target[1] or '')))} is not enrolled")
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
        say(f"{unchanged}; revoked before: {listed_in_full(revocation.already)}")
    if dry_run and not changed and not as_json:
        show_done("would revoke nothing")
    else:
        _report(changed if changed and not as_json else revoked, schedule, as_json=as_json, dry_run=dry_run)


def _is_expiry(at: str | None) -> bool:
    now = time.time()
    return at is not None and to_seconds(at, now) > now


def _what_follows(authority: Authority, revocation: Revocation, *, is_expiry: bool, by_device: bool) -> list[str]:
    holders, gates = revocation.holders, gates_of(authority, announced=revocation.announced)
    if not holders:
        return []
    groups = sorted({group for each in holders for group in each.groups})
    aftermath = Aftermath(authority.parameters.schedule, revocation.effective_period, gates)
    names = len({each.name for each in holders})
    return list(aftermath.of_a_revocation(names, len(holders), groups, is_expiry=is_expiry, by_device=by_device))


def _revoke_by_command(operator: Operator, targets: list[Target], at: str | None, *, as_json: bool) -> None:
    revoked, refused, is_expiry = [], [], _is_expiry(at)
    for (name, device), receipt in zip(targets, operator.revoke_targets(targets, at), strict=True):
        if receipt.refusal and receipt.effective_period is not None:
            since = operator.parameters.schedule.describe(receipt.effective_period)
            refused.append(
                f"{in_full(name)}: its older devices are revoked from {since}, but not one that was added after "
                "the command was signed; send it again to revoke that too"
            )
        elif receipt.refusal:
            refused.append(f"{in_full(name)}: {receipt.reason}")
        elif receipt.effective_period is None:
            say(f"{in_full(name)} has no key yet, and its tickets are cancelled")
        else:
            revoked.append(_Revoked(name, receipt.leaf or 0, receipt.effective_period, device or None))
    if revoked:
        _report(revoked, operator.parameters.schedule, as_json=as_json, dry_run=False)
        period, by_device = max(each.revoked_from for each in revoked), any(label is not None for _, label in targets)
        aftermath = Aftermath(operator.parameters.schedule, period, Gates.UNKNOWN)
        names = len({each.name for each in revoked})
        for line in aftermath.of_a_revocation(names, len(revoked), None, is_expiry=is_expiry, by_device=by_device):
            say(line)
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
            _check_no_device_is_meant(authority, listed, targets)
            _check_all_are_enrolled(authority, listed, targets)
        is_expiry, by_device = _is_expiry(at), any(label is not None for _, label in targets)
        revocation = authority.revoke_targets(targets, at, dry_run=shared.dry_run)
        notes = [] if shared.dry_run else _what_follows(authority, revocation, is_expiry=is_expiry, by_device=by_device)
    _report_own(revocation, authority.parameters.schedule, as_json=as_json, dry_run=shared.dry_run)
    for line in notes:
        say(line)
