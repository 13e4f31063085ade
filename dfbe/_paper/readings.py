"""Numbers read off error-rate curves. One that a curve does not reach is NaN."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dfbe._checks import FloatArray

# (snr_db, ber), or (snr_db, ber, low, high)
Curve = Sequence[FloatArray]


class Reading(NamedTuple):
    """A number of dB, and half the width of its confidence interval."""

    value: float
    margin: float

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "not reached"
        margin = f" ± {self.margin:.1f}" if self.margin else ""
        return f"{round(self.value, 1) + 0.0:.1f}{margin} dB"

    def within(self, least: float, most: float) -> str:
        """Answer "yes" if the value is in the range, and "no" if all its interval is outside."""
        if math.isnan(self.value):
            return "not measured"
        if least <= self.value <= most:
            return "yes"
        outside = self.value + self.margin < least or self.value - self.margin > most
        return "no" if outside else "unclear"


def snr_at(curve: Curve, ber: float) -> Reading:
    """Interpolate the SNR at which the curve first falls below `ber`."""
    snr, rate, *interval = curve
    below = np.flatnonzero(rate < ber)
    if not below.size or below[0] == 0 or rate[below[0]] == 0:
        return Reading(math.nan, math.nan)
    pair = slice(below[0] - 1, below[0] + 1)
    logs = np.log(rate[pair])
    share = (logs[0] - math.log(ber)) / (logs[0] - logs[1])
    weights = np.array([1 - share, share])
    margin = 0.0
    if interval:
        widths = np.log(interval[1][pair] / interval[0][pair])
        margin = weights @ widths / 2 * np.diff(snr[pair])[0] / (logs[0] - logs[1])
    return Reading(float(weights @ snr[pair]), float(margin))


def gap(worse: Curve, better: Curve, ber: float) -> Reading:
    """Return how much more SNR `worse` needs. The margin takes the two as independent."""
    first, second = snr_at(worse, ber), snr_at(better, ber)
    return Reading(first.value - second.value, math.hypot(first.margin, second.margin))


def slope(curve: Curve, highest: float, lowest: float) -> float:
    """Fit the decades that the BER falls in 10 dB, over the points between two rates."""
    snr, rate = curve[:2]
    used = (rate <= highest) & (rate >= lowest) & (rate > 0)
    if used.sum() < 2:
        return math.nan
    return float(-np.polyfit(snr[used] / 10, np.log10(rate[used]), 1)[0])
