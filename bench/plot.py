"""The plot of speed against bit error rate."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from . import comparison
from .rows import Row

PEERS = ("SciPy", "GNU Radio", "liquid-dsp")
MARKERS = "osD^P*Xh"


def save(results: comparison.Results, bits: int, path: Path) -> None:
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    groups = comparison.FADING, comparison.FIXED
    for axes, group in zip(figure.subplots(1, 2, sharex=True, sharey=True), groups, strict=True):
        for marker, (name, row) in zip(MARKERS, results.groups[group].items(), strict=False):
            if not isinstance(row, Row):
                continue
            color = "tab:orange" if name.startswith(PEERS) else "tab:blue"
            axes.loglog(
                row.ber or 1 / bits,
                results.speed(group, name),
                marker,
                markersize=9,
                color=color,
                markerfacecolor=color if row.channel == "given" else "none",
                label=name + ("" if row.ber else " (no errors)"),
            )
        axes.set(
            title=comparison.CAPTIONS[group], xlabel="bit error rate (no errors is drawn as one)"
        )
        axes.margins(0.1)
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.grid(alpha=0.3)
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, fontsize=8, frameon=False
        )
    figure.axes[0].set_ylabel("Msym/s on one core")
    figure.suptitle("QPSK, 15 dB, L=5. Blue: dfbe. Filled: given the channel. Hollow: learns it.")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
