"""An authority's state in figures. It holds no name, and needs neither the master key nor the bus."""

from collections import Counter
from collections.abc import Iterator

from keytide.authority.journal.ledger import Ledger
from keytide.authority.plan import Payback, payback
from keytide.authority.registry.contract import Head
from keytide.authority.registry.generations import Generations
from keytide.authority.rules import newest_begun
from keytide.authority.service.commands import Counts
from keytide.authority.updates.progress import Progress, Update
from keytide.reporting.text import byte_size, counted
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.periods import format_duration
from keytide.schemas.rotation.lineage import Generation

BANDS = 256
_GRACE = 30


@frozen
class GenerationStatus:
    generation: int
    fingerprint: str
    state: str
    """`preparing`, `announced`, `open`, `retired`, `stolen` or `erased`."""
    first_period: int | None
    retired_from: int | None
    capacity: int
    issued: int
    update_bytes: int | None
    handed_over: int | None
    """While its handovers are under way, out of `to_hand_over`."""
    to_hand_over: int | None

    def describe(self) -> str:
        facts = [self.state]
        if self.first_period is not None:
            until = "" if self.retired_from is None else f" until {self.retired_from}"
            facts.append(f"from period {self.first_period}{until}")
        if self.update_bytes is not None:
            facts.append(f"update {byte_size(self.update_bytes)}")
        if self.handed_over is not None:
            facts.append(f"{self.handed_over:,} of {self.to_hand_over:,} handed over")
        return ", ".join([*facts, f"id {self.fingerprint[:16]}"])


@frozen
class Status:
    authority: str
    scheme: str
    capacity: int
    period_length: int
    current_period: int
    published_period: int | None
    overdue_seconds: float
    """How long the first unpublished period has been running."""
    backlog: int
    revision: int
    issued: int
    holders: int
    revoked: int
    scheduled: int
    commands: dict[str, int]
    updates: list[Update]
    revoked_ranges: list[tuple[int, int, int]]
    """First leaf, last leaf and count, for each band of the tree that has revoked leaves."""
    clock_fault: str | None = None
    generations: tuple[GenerationStatus, ...] = ()
    rotation: Payback | None = None

    @property
    def healthy(self) -> bool:
        return self.overdue_seconds <= _GRACE and self.clock_fault is None

    @property
    def refused(self) -> dict[str, int]:
        return {outcome: count for outcome, count in self.commands.items() if outcome not in ("done", "repeated")}

    def rows(self) -> list[tuple[str, str]]:
        """As the terminal and the page show it."""
        published = "nothing yet" if self.published_period is None else f"period {self.published_period}"
        if self.overdue_seconds:
            published += f"; the next is overdue by {self.overdue_seconds:,.0f} s"
        if self.backlog:
            published += f"; {counted(self.backlog, 'missed period')} to go"
        rows = [
            (
                "Authority",
                f"{self.authority} ({self.scheme.upper()}, periods of {format_duration(self.period_length)})",
            ),
            ("Current period", "; ".join(filter(None, (str(self.current_period), self.clock_fault)))),
            ("Published", published),
        ]
        for update in self.updates[-1:]:
            rows.append(("Last update", f"{counted(update.nodes, 'cover node')}, {byte_size(update.size)}"))
            rows.append(("Publish lag", f"{update.lag_ms / 1000:,.2f} s"))
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.refused.items())
        return [
            *rows,
            ("Holders", f"{self.holders:,}"),
            ("Revoked", f"{self.revoked:,}" + (f", and {self.scheduled:,} scheduled" if self.scheduled else "")),
            ("Leaves used", f"{self.issued:,} of {self.capacity:,}"),
            *((f"Generation {each.generation}", each.describe()) for each in self.generations),
            *([("A rotation", self.rotation.describe(self.period_length))] if self.rotation else []),
            ("Commands done", f"{self.commands.get('done', 0):,}"),
            ("Commands refused", reasons or "0"),
        ]


def _state_of(generation: Generation | None, unsealed: int) -> str:
    if generation is None:
        return "preparing"
    if generation.erased:
        return "erased"
    if generation.stolen:
        return "stolen"
    if generation.retired_from is not None:
        return "retired"
    return "announced" if generation.number > 1 and generation.first_period >= unsealed else "open"


def _generations(known: Generations, head: Head, progress: Progress) -> Iterator[GenerationStatus]:
    sizes = {number: size for number, _, size in progress.generations}
    if not sizes and progress.history:
        sizes[1] = progress.history[-1][2]
    for parameters in known.parameters:
        number, generation = parameters.generation, known.lineage.numbered(parameters.generation)
        owed = known.stored.owed if number > known.completed else None
        yield GenerationStatus(
            generation=number,
            fingerprint=parameters.fingerprint.hex(),
            state=_state_of(generation, head.unsealed),
            first_period=generation.first_period if generation else None,
            retired_from=generation.retired_from if generation else None,
            capacity=parameters.capacity,
            issued=head.dealt_in(number),
            update_bytes=sizes.get(number),
            handed_over=None if owed is None else min(owed, head.dealt_in(number)),
            to_hand_over=owed,
        )


@frozen
class Census:
    """Of the live holders."""

    names: int
    devices: int
    unwrapped: int
    """Those with no `wrap_to` key."""


def take_census(ledger: Ledger) -> Census:
    """It reads every holder, so workers leave it out of their metrics."""
    names, devices, unwrapped, last = 0, 0, 0, None
    for holder in filter(ledger.draft("status").is_live, ledger.holders()):
        names += holder.name != last  # A name's devices stand together.
        devices += 1
        unwrapped += holder.wrap_to is None
        last = holder.name
    return Census(names, devices, unwrapped)


def read_status(ledger: Ledger) -> Status:
    """Its figures on the tree are those of the newest generation that has all its holders."""
    known = ledger.generations()  # Before the head, which then knows of every one of them.
    now, head = ledger.clock(), ledger.head()
    parameters = known.parameters[known.completed - 1]
    current = parameters.schedule.period_at(now)
    number, dealt = parameters.generation, head.dealt_in(parameters.generation)
    revoked = ledger.snapshot(max(current, head.unsealed)).leaves(number)
    ever_revoked = len(ledger.snapshot(limits.LAST_SECOND).leaves(number)) if head.generation > 1 else head.revocations
    progress = ledger.read_mark(Progress) or Progress(ledger.parameters.first_period)
    generations = tuple(_generations(known, head, progress))
    update_bytes = generations[number - 1].update_bytes
    band = max(1, parameters.capacity // BANDS)
    schedule, begun = parameters.schedule, newest_begun(ledger.parameters, head)
    return Status(
        clock_fault=schedule.describe_behind(now, begun) if schedule.is_behind(now, begun) else None,
        authority=parameters.id,
        scheme=parameters.scheme,
        capacity=parameters.capacity,
        period_length=parameters.period_length,
        current_period=current,
        published_period=progress.next - 1 if progress.history else None,
        overdue_seconds=max(0, now - parameters.schedule.start(progress.next)),
        backlog=len(progress.backlog),
        revision=head.revision,
        issued=dealt,
        generations=generations,
        rotation=payback(
            dealt - len(revoked), parameters.capacity, parameters.scheme, parameters.partitions, update_bytes or 0
        ),
        holders=dealt - len(revoked),
        revoked=len(revoked),
        scheduled=max(0, ever_revoked - len(revoked)),
        commands=dict((ledger.read_mark(Counts) or Counts()).outcomes),
        updates=[Update(*row) for row in progress.history],
        revoked_ranges=[
            (i * band, (i + 1) * band - 1, n) for i, n in Counter(leaf // band for leaf in revoked).items()
        ],
    )
