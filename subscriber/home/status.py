"""What a home knows: the periods that it holds, the gaps, and whether its key is revoked."""

import time
from collections.abc import Sequence

from keytide.reporting.text import counted, quoted, redacted
from keytide.runtime.frozen import frozen
from keytide.schemas.periods import format_runs, publish_hint, runs
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.notes import NoHandover, Note, Stranger
from keytide.subscriber.home.secrets.status import SecretStatus

_GRACE = 30


@frozen
class HomeStatus:
    """What a home holds. `up_to_date` says whether it can open what senders send now."""

    name: str
    groups: tuple[str, ...]
    leaf: int
    authority: str
    bus: str
    current_period: int
    """By this machine's clock."""
    periods: list[range]
    gaps: list[range]
    """Periods since the key was issued whose update has aged out of the bus, or has not come yet."""
    revoked_from: int | None
    up_to_date: bool
    junk: int
    """Records that were skipped."""
    revoked_exactly: bool = True
    """False while the revocation may have begun before `revoked_from`."""
    keep: int | None = None
    clock_fault: str | None = None
    generation: int = 1
    """Of the newest key."""
    rotation_fault: str | None = None
    starts_with: int | None = None
    """For a home whose only generation has not begun, as after a theft: the first period that it can open."""
    links_unknown: str | None = None
    """Why a rotation would go unnoticed."""
    missed_mail: str | None = None
    """When mail was last found to be lost, and how."""
    secrets: tuple[SecretStatus, ...] = ()
    """Those that `keytide.toml` lists."""
    publishing_faults: tuple[str, ...] = ()
    """What is wrong with the secrets that this home publishes."""
    metered: bool = False

    @property
    def secret_faults(self) -> list[str]:
        """All that is wrong with the secrets that it takes or publishes."""
        taken = [f"the secret {quoted(each.name)} is {each.state}: {each.fault}" for each in self.secrets if each.fault]
        return [*dict.fromkeys(taken), *self.publishing_faults]

    @property
    def newest_period(self) -> int | None:
        """The latest period that it can open."""
        return self.periods[-1][-1] if self.periods else None


def read_status(home: Home, now: float) -> HomeStatus:
    home.nodes(home.newest() or 0)  # It is dropped if it is damaged.
    key, held, begun = home.current, runs(home.periods()), home.newest_signed()
    schedule, holdings = key.parameters.schedule, home.holdings()
    rotation_fault = describe_rotation_fault(home, schedule.period_at(now))
    revoked_from = holdings.revoked_from
    clock_fault = schedule.describe_behind(now, begun) if schedule.is_behind(now, begun) else None
    newest = max(filter(None, (home.newest(each.slot) for each in holdings.holder)), default=None)
    is_current = newest is not None and now - _GRACE < schedule.start(newest + 1) and bool(home.nodes(newest))
    oldest = home.lineage.numbered(min(each.generation for each in holdings.keys))
    is_early = oldest is not None and oldest.number > 1 and not held and now < schedule.start(oldest.first_period)
    return HomeStatus(
        name=key.name,
        groups=key.groups,
        leaf=key.leaf,
        authority=key.parameters.id,
        bus=redacted(home.bus),
        current_period=schedule.period_at(now),
        periods=held,
        gaps=home.gaps(),
        revoked_from=revoked_from,
        up_to_date=is_current and revoked_from is None and not clock_fault and not rotation_fault,
        junk=home.notes.number(Note.JUNK),
        revoked_exactly=revoked_from is None or home.is_revocation_exact(),
        keep=home.keep,
        clock_fault=clock_fault,
        generation=key.parameters.generation,
        rotation_fault=rotation_fault,
        starts_with=oldest.first_period if oldest and is_early else None,
        links_unknown=home.notes.text(Note.BLINDNESS),
        missed_mail=home.notes.text(Note.MISSED_MAIL),
        metered=home.choices.is_metered,
    )


def _no_handover(home: Home) -> NoHandover | None:
    found, current = home.notes.record(NoHandover), home.holdings().current
    return found if found and found.slot == current.slot else None


def stranded_from(home: Home) -> int | None:
    """For a key that will get no handover: the period with which its generation ended, once it has."""
    found = None if home.lineage.alarm else _no_handover(home)
    return home.holdings().ended_with if found and found.is_final else None


def _describe_stranger(home: Home) -> str | None:
    """It counts until a later period has come without one, so one piece of junk does not fail a home for good."""
    stranger = home.notes.record(Stranger)
    if (
        stranger is None
        or home.lineage.with_fingerprint(stranger.fingerprint)
        or stranger.period < (home.newest() or 0)
    ):
        return None
    cause = home.notes.text(Note.BLINDNESS) or "no link leads to it; `keytide publish` writes lost links again"
    return f"the bus has an update for period {stranger.period} from a generation that this home does not know: {cause}"


def _describe_overruled(home: Home) -> str | None:
    """An old master key can make such a link. So it counts against a home only once that gets no more updates."""
    doubt, schedule = home.notes.text(Note.OVERRULED), home.lineage.base.schedule
    if doubt and time.time() - _GRACE >= schedule.start((home.newest() or 0) + 1):
        return f"the current update has not come, and this home has {doubt}"
    return None


def describe_rotation_fault(home: Home, period_by_the_clock: int = 0) -> str | None:
    """Why the home is not with the authority's newest generation, once that matters."""
    holdings = home.holdings()
    awaited, own = holdings.awaited_generation, home.lineage.numbered(holdings.current.generation)
    if home.lineage_fault:
        return f"{home.lineage_fault}; `keytide subscribe` fetches the links again"
    if home.lineage.alarm or holdings.revoked_from is not None:
        return home.lineage.alarm
    if awaited is None or own is None:
        return _describe_stranger(home) or _describe_overruled(home)
    if fault := home.notes.text(Note.HANDOVER_FAULT):
        return fault
    if home.keys.has_lost_its_successor(holdings.current.slot):
        return f"the key of generation {awaited.number} is damaged; run `keytide subscribe`, with --key if that fails"
    if (farewell := home.farewell(holdings.current.slot)) is not None:
        is_due = farewell <= period_by_the_clock
        return f"this key is revoked from period {farewell}, which has begun by this clock" if is_due else None
    by_hand = "unless it was revoked, it must be enrolled again by hand"
    if own.erased:
        return f"generation {own.number} is erased, and no handover has come for this key: {by_hand}"
    if own.retired_from is None and max(holdings.begun, period_by_the_clock) < awaited.first_period:
        return None
    found = _no_handover(home)
    why = (
        "it has not been looked for, or a bundle lacked it"
        if found is None
        else found.reason or f"none will come, so {by_hand}"
    )
    return (
        f"generation {awaited.number} begins with period {awaited.first_period}, and no handover to it has come for "
        f"this key: {why}"
    )


def describe_revocation(home: Home) -> str:
    period = home.current.parameters.schedule.describe(home.holdings().revoked_from or 0)
    return f"revoked from {period}" + ("" if home.is_revocation_exact() else ", or earlier")


def describe_start(home: Home, period: int) -> str:
    return f"this key starts with {home.lineage.base.schedule.describe(period)}, which has not begun by this clock"


def describe_gaps(gaps: Sequence[range]) -> str:
    return (
        f"no update is held for {counted(sum(map(len, gaps)), 'period')} ({format_runs(gaps)}); what has aged out "
        f"of the bus comes back with {publish_hint(gaps)} on the authority"
    )
