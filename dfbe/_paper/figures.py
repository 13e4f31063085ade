"""The paper's five figures with beam added, and one of the error floor."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from dfbe import plot
from dfbe._extras import import_extra
from dfbe._paper.analysis import SNR_DB, WINDOWS, Analysis
from dfbe._paper.experiments import BEAM, COMPARED, FAST, SLOW, aml, dfe
from dfbe._paper.readings import Curve
from dfbe.simulate import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAMES = ("figure1", "figure2", "figure3", "figure4", "figure5", "floor-16qam")

_LOWEST_BER = 1e-6


def draw(runs: Mapping[str, Results], analysis: Analysis) -> Iterator[tuple[str, Figure]]:
    """Yield the name and the picture of each figure."""

    def simulated(name: str, labels: Iterable[str], suffix: str = "") -> dict[str, Curve]:
        curves = runs[name].curves()
        return {label + suffix: curves[label] for label in labels}

    def analytical(windows: Iterable[int]) -> dict[str, Curve]:
        return {f"{aml(w)}, analysis": (SNR_DB, analysis.ber[w]) for w in windows}

    beam = simulated("true-taps", [BEAM], ", simulation")
    both = simulated("true-taps", map(aml, (5, 10)), ", simulation") | analytical((5, 10))
    bound = {"matched-filter bound": (SNR_DB, analysis.bound)}
    filters = simulated("true-taps", map(aml, (5, 10, 15)))
    filters |= simulated("true-taps", map(dfe, (5, 10, 15)), " (no matched filter)")
    filters |= simulated("true-taps", [BEAM])
    slow, fast = f"Doppler {SLOW:g}", f"Doppler {FAST:g}"
    short = simulated("true-taps", map(aml, (3, 5)), ", simulation")
    pictures: list[tuple[str, Mapping[str, Curve]]] = [
        (f"Analysis and simulation: BPSK, true taps, {slow}", both | beam),
        (f"Window length: BPSK, true taps, {slow}", analytical(WINDOWS) | short | beam | bound),
        (f"Detectors: BPSK, estimated taps, {slow}", simulated("estimated-slow", COMPARED)),
        (f"The matched filter: BPSK, true taps, {slow}", filters),
        (f"Detectors: BPSK, estimated taps, {fast}", simulated("estimated-fast", COMPARED)),
        (f"The error floor: 16-QAM, true taps, {slow}", runs["floor-16qam"].curves()),
    ]
    for name, (title, curves) in zip(NAMES, pictures, strict=True):
        figure = import_extra("matplotlib.figure", "plot").Figure((7, 5), layout="constrained")
        visible = {label: _visible(curve) for label, curve in curves.items()}
        ax = plot.ber_curves(visible, ax=figure.subplots())
        ax.set(title=title, ylim=(_LOWEST_BER, 0.5))
        ax.locator_params(axis="x", integer=True)
        yield name, figure


def _visible(curve: Curve) -> Curve:
    """Drop the points that had no errors, and all but the first below the picture."""
    rate = curve[1]
    kept = (rate > 0) & ((rate < _LOWEST_BER).cumsum() <= 1)
    return [column[kept] for column in curve]
