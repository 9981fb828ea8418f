"""An authority's state in figures. It holds no name, and needs neither the master key nor the bus."""

from collections import Counter
from dataclasses import dataclass

from keytide.authority.journal.ledger import Ledger
from keytide.authority.publisher import Progress, Update
from keytide.authority.rules import newest_begun
from keytide.authority.service.commands import Counts
from keytide.reporting.text import byte_size, counted
from keytide.schemas.periods import format_duration

BANDS = 256
_GRACE = 30


@dataclass(frozen=True)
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
            ("Commands done", f"{self.commands.get('done', 0):,}"),
            ("Commands refused", reasons or "0"),
        ]


def read_status(ledger: Ledger) -> Status:
    parameters, now, head = ledger.parameters, ledger.clock(), ledger.head()
    current = parameters.schedule.period_at(now)
    revoked = ledger.snapshot(max(current, head.unsealed)).revoked
    progress = ledger.read_mark(Progress) or Progress(parameters.first_period)
    band = max(1, parameters.capacity // BANDS)
    schedule, begun = parameters.schedule, newest_begun(parameters, head)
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
        issued=head.dealt,
        holders=head.dealt - len(revoked),
        revoked=len(revoked),
        scheduled=max(0, head.revocations - len(revoked)),
        commands=dict((ledger.read_mark(Counts) or Counts()).outcomes),
        updates=[Update(*row) for row in progress.history],
        revoked_ranges=[
            (i * band, (i + 1) * band - 1, n) for i, n in Counter(leaf // band for leaf in revoked).items()
        ],
    )
