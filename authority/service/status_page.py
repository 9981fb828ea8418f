"""The status page: plain HTML and SVG, with no script and nothing fetched from elsewhere."""

from html import escape
from importlib.resources import files
from string import Template

from keytide.authority.service.status import Status
from keytide.reporting.text import byte_size, counted
from keytide.schemas.periods import format_time

Bar = tuple[float, float, float, str]
"""Left edge, width and height as fractions of the chart, and a tooltip."""


def _chart(title: str, style: str, bars: list[Bar], axis: tuple[str, str, str]) -> str:
    shapes = "".join(
        f'<rect x="{left:.5f}" y="{1 - height:.4f}" width="{width:.5f}" height="{height:.4f}">'
        f"<title>{tip}</title></rect>"
        for left, width, height, tip in bars
    )
    labels = "".join(f"<span>{label}</span>" for label in axis)
    return (
        f'<h2>{title}</h2><svg class="{style}" viewBox="0 0 1 1" preserveAspectRatio="none" role="img" '
        f'aria-label="{title}: {axis[1]}">{shapes}</svg><p class="axis">{labels}</p>'
    )


def _sizes(status: Status) -> str:
    if not status.updates:
        return ""
    largest, slot = max(update.size for update in status.updates), 1 / len(status.updates)
    bars = [
        (i * slot, slot * 0.85, 0.95 * update.size / largest, f"period {update.period}: {byte_size(update.size)}")
        for i, update in enumerate(status.updates)
    ]
    first, last = (format_time(status.updates[i].period * status.period_length) for i in (0, -1))
    return _chart("Update size", "sizes", bars, (first, f"largest {byte_size(largest)}", last))


def _leaves(status: Status) -> str:
    most = max((count for *_, count in status.revoked_ranges), default=0)
    bars = [
        (
            first / status.capacity,
            (last + 1 - first) / status.capacity,
            0.2 + 0.75 * count / most,
            f"leaves {first:,} to {last:,}: {count:,} revoked",
        )
        for first, last, count in status.revoked_ranges
    ]
    middle = f"up to {most:,} revoked in a range" if most else "none revoked"
    return _chart("Revoked ranges of the tree", "leaves", bars, ("leaf 0", middle, f"leaf {status.capacity - 1:,}"))


def _trouble(status: Status | None) -> str | None:
    if status is None:
        return "the registry cannot be read"
    if status.healthy:
        return None
    return status.clock_fault or "an update is overdue"


def render(status: Status | None, leader: bool, partitions: int, fault: str | None) -> str:
    trouble = fault or _trouble(status)
    state = f"Not well: {trouble}." if trouble else "Updates are on time."
    role, content = "the leader" if leader else "a standby", ""
    if status:
        rows = "".join(
            f'<tr><th scope="row">{label}</th><td>{escape(value)}</td></tr>' for label, value in status.rows()
        )
        content = f"<table>{rows}</table>{_sizes(status)}{_leaves(status)}"
    return Template(files("keytide.authority.service").joinpath("status_page.html").read_text()).substitute(
        tone="bad" if trouble else "",
        state=escape(f"{state} This worker is {role}, and publishes {counted(partitions, 'partition')}."),
        content=content,
    )
