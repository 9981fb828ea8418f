"""How each of a device's secrets stands. It asks no one, and changes nothing."""

from dataclasses import replace

from keytide.bus.address import is_relay
from keytide.proofs.refusals import refusal
from keytide.proofs.rules import Verdict, judge
from keytide.reporting.errors import KeytideError, explain
from keytide.reporting.text import quoted
from keytide.schemas.periods import CLOCK_TOLERANCE, format_time
from keytide.schemas.secrets.place import Place
from keytide.schemas.secrets.record import EncryptedValue
from keytide.subscriber.home.secrets.status import SecretState, SecretStatus
from keytide.subscriber.secrets import rules
from keytide.subscriber.secrets.applying import Applier, value_for
from keytide.subscriber.secrets.config import SecretsConfig, Wanted
from keytide.subscriber.secrets.placing import FileState, state_of
from keytide.subscriber.secrets.state import Held, Looked, SetAside
from keytide.subscriber.secrets.vault import Standing, Vault

NOT_LOOKED_FOR = "it has not been looked for; run `keytide subscribe` or `keytide import`"
_FILE_FAULTS = {
    FileState.ABSENT: "is not there",
    FileState.OTHER_CONTENTS: "does not hold the value",
    FileState.WRONG_ACCESS: "has another mode or owner than is asked for",
}


def _why_set_aside(vault: Vault, aside: SetAside) -> str:
    record, lineage, now = aside.record, vault.home.lineage, vault.now()
    if (verdict := judge(lineage, record.proof, now, 0)) is not Verdict.TIMELY:
        return f"version {record.newest} is not taken yet: {refusal(verdict, lineage, record.proof, now)}"
    return (
        f"version {record.newest} is not taken, since it came after its period was over, and a revoked publisher "
        "could have dated it back; `keytide secret publish` on the publisher renews one that is true"
    )


def _why_not_opened(vault: Vault, value: EncryptedValue) -> str:
    home, newer = vault.home, f"version {value.version} is for period {value.period}"
    holdings = home.holdings()
    if holdings.revoked_from is not None and holdings.revoked_from <= value.period:
        return f"{newer}, and this key is revoked"
    if value.period < holdings.oldest_kept:
        return f"{newer}, which this home does not keep; raise its --keep to 8d, or have the secret published again"
    if not home.nodes(value.period):
        return (
            f"{newer}, whose update has not come; if that has aged out, run `keytide secret publish` on the publisher"
        )
    return f"{newer}, and has not been opened with this home's key"


def _may_be_frozen(vault: Vault, looked_at: float) -> bool:
    """A site whose export has stopped goes on answering. Only its updates show how old it is."""
    home, schedule = vault.home, vault.schedule
    if not is_relay(home.bus) or home.holdings().revoked_from is not None:
        return False
    return rules.is_look_overdue(schedule, schedule.start(home.newest_signed()), looked_at)


def _doubt(vault: Vault, place: Place, standing: Standing) -> str | None:
    """Why the value in force may not be the newest."""
    schedule, now, record = vault.schedule, vault.now(), standing.record
    if standing.aside:
        return _why_set_aside(vault, standing.aside)
    for value in rules.newer_values(record, standing.in_force) if record else ():
        is_shut_out = (vault.home.holdings().revoked_from or value.period + 1) <= value.period
        if (
            is_shut_out
            or vault.home.newest_signed() >= value.period
            or now > schedule.start(value.period) + CLOCK_TOLERANCE
        ):
            return _why_not_opened(vault, value)
    if record and standing.looked.is_lacking:
        return f"cannot tell whether there is a newer value: {standing.looked.fault}"
    if record and rules.is_look_overdue(schedule, standing.looked.time, now):
        cause = standing.looked.fault or "no `keytide subscribe` or `keytide import` has run"
        return f"nothing is known of it since {format_time(standing.looked.time)}: {cause}"
    if record and standing.looked.source and _may_be_frozen(vault, standing.looked.time):
        return (
            f"cannot tell whether there is a newer value: the host has no update after period "
            f"{vault.home.newest_signed()}, so it or the authority has stopped, or this clock is ahead"
        )
    if record and rules.is_abandoned(schedule, record, now):
        since = format_time(schedule.start(record.proof.period))
        return f"it was last published at {since}; does `keytide subscribe` run on {quoted(place.publisher)}?"
    return None


def why_missing(vault: Vault, place: Place, standing: Standing) -> str:
    if doubt := _doubt(vault, place, standing):
        return doubt
    if standing.record:
        return f"its first value takes effect with {vault.schedule.describe(standing.record.values[0].period)}"
    if standing.looked == Looked():
        return NOT_LOOKED_FOR
    cause = f" ({standing.looked.fault})" if standing.looked.fault else ""
    hint = "" if place.recipient.is_group or not vault.home.current.groups else "; if it is sent to a group, name that"
    return f"no value has come from {quoted(place.publisher)} for {place.recipient}{cause}{hint}"


def why_stale(vault: Vault, place: Place, standing: Standing) -> str | None:
    """For a secret of which a value is held."""
    if standing.in_force is None:
        return "its value came under a master key that is stolen, and the publisher has not sent another yet"
    return _doubt(vault, place, standing)


def _why_not_applied(applier: Applier, wanted: Wanted, held: Held) -> str | None:
    try:
        state = state_of(wanted, value_for(wanted, held))
    except KeytideError as error:
        return explain(error)
    if state is not FileState.RIGHT:
        return f"{wanted.path} {_FILE_FAULTS[state]}; `keytide subscribe` writes it, or says why not"
    owed = applier.owed(wanted.path) if wanted.reload else None
    return (owed.fault or "the reload command has not ended yet") if owed else None


def _status(vault: Vault, applier: Applier, wanted: Wanted) -> SecretStatus:
    place = wanted.place
    standing, held = vault.standing(place.tag), vault.store.get(Held, place.tag)
    newer = rules.newer_values(standing.record, standing.in_force) if standing.record else []
    found = SecretStatus(place.name, SecretState.CURRENT, path=str(wanted.path))
    found = replace(found, pending_period=newer[-1].period if newer else None)
    failure = applier.faults.get(wanted.path)
    if held is None:
        return replace(found, state=SecretState.MISSING, fault=failure or why_missing(vault, place, standing))
    age = int(vault.now()) - vault.schedule.start(held.in_force.period)
    found = replace(found, version=str(held.in_force), period=held.in_force.period, age=max(0, age))
    if fault := failure or _why_not_applied(applier, wanted, held):
        return replace(found, state=SecretState.NOT_APPLIED, fault=fault)
    if held.contents.is_withdrawn:
        later = f", and a new value takes effect with period {found.pending_period}" if found.pending_period else ""
        return replace(found, state=SecretState.MISSING, fault=f"{quoted(place.publisher)} has withdrawn it{later}")
    if fault := why_stale(vault, place, standing):
        return replace(found, state=SecretState.STALE, fault=fault)
    return found


def read_secrets(vault: Vault, applier: Applier, config: SecretsConfig) -> tuple[SecretStatus, ...]:
    found = []
    for wanted in config.wanted:
        try:
            vault.check_the_links()
            found.append(_status(vault, applier, wanted))
        except KeytideError as error:
            found.append(SecretStatus(wanted.place.name, SecretState.STALE, explain(error), str(wanted.path)))
    return (
        *found,
        *(SecretStatus(each.name or "unnamed", SecretState.MISCONFIGURED, each.fault) for each in config.faulty),
    )
