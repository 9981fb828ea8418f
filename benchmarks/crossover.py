"""Updates against the alternative of reissuing every key each period."""

from collections.abc import Sequence

from benchmarks.measure import PAGE
from keytide.scheme.ribe import SXDH
from keytide.scheme.tree import Tree


def plot(fleet: int, order: Sequence[int], seconds_per_node: float) -> str:
    """Without a tree a key is one node, so both cost the same for each vector, and only the counts differ."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    counts = [
        1,
        10,
        100,
        1000,
        10_000,
        50_000,
        100_000,
        200_000,
        300_000,
        500_000,
        700_000,
        900_000,
        1_000_000,
        1_040_000,
    ]
    covers = [sum(1 for _ in Tree(fleet).cover(sorted(order[:count]))) for count in counts]
    reissued = [fleet - count for count in counts]
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for axis, scale, title in (
        (axes[0], seconds_per_node, "Authority's work (s)"),
        (axes[1], SXDH.node_size / 1e6, "Traffic (MB)"),
    ):
        axis.loglog(
            counts,
            [value * scale for value in reissued],
            "s--",
            color="#c93c37",
            markersize=3,
            label="Reissuing every key",
        )
        axis.loglog(
            counts, [value * scale for value in covers], "o-", color="#3b7dbd", markersize=3, label="Keytide's update"
        )
        axis.set(title=f"{title} each period", xlabel="Revoked at random, of 2^20")
        axis.grid(alpha=0.3)
    axes[0].legend()
    figure.savefig(PAGE.with_name("crossover.png"), dpi=100, metadata={"Software": None})
    shares = ", ".join(
        f"{cover / left:.1%} at {count:,}"
        for count, cover, left in zip(counts, covers, reissued, strict=True)
        if count in (1000, 100_000, 500_000, 1_000_000)
    )
    crossed = [count for count, cover, left in zip(counts, covers, reissued, strict=True) if cover > left]
    return (
        "![Work and traffic against the number revoked](crossover.png)\n\n"
        f"As a share of reissuing, the update costs {shares} revoked. "
        + (
            f"The curves cross before {crossed[0]:,}."
            if crossed
            else "The curves meet near the right edge and never cross."
        )
    )
