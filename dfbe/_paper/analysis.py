"""The paper's analytical BER, averaged over equal Rayleigh taps.

Deep fades are too rare to draw. But the SINR depends on the taps' energy only through its product
with the SNR, and the energy is a gamma variable that is independent of the taps' direction. So
only directions are drawn, and the energy is integrated out. The taps are taken as fixed, which at
a Doppler of 0.0001 they are over the length of a window.
"""

from __future__ import annotations

import csv
import io
import math
from typing import NamedTuple

import numpy as np

from dfbe import channel, theory
from dfbe._checks import FloatArray
from dfbe._paper.experiments import TAPS

WINDOWS = (3, 5, 10, 15)
SNR_DB = np.arange(0.0, 51.0)

_STEP_DB = 1.5
_RECEIVED_DB = np.arange(-15, 27.1, _STEP_DB)  # either the density or the BER vanishes outside


class Analysis(NamedTuple):
    """The BER at `SNR_DB` for each window, and the matched-filter bound."""

    ber: dict[int, FloatArray]
    bound: FloatArray

    def to_csv(self) -> str:
        curves = {f"A-ML-DFBE Lf={window}": ber for window, ber in self.ber.items()}
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["curve", "snr_db", "ber", "format_version"])
        for label, ber in {**curves, "matched-filter bound": self.bound}.items():
            writer.writerows(
                [label, f"{x:g}", f"{y:.4e}", 1] for x, y in zip(SNR_DB, ber, strict=True)
            )
        return text.getvalue()


def analyse(*, quick: bool, seed: int) -> Analysis:
    taps = channel.fading_taps(1, TAPS, doppler=0, frames=500 if quick else 20_000, rng=seed)
    directions = taps / np.linalg.norm(taps, axis=-1, keepdims=True)
    return Analysis(
        {window: mean_ber(directions, window) for window in WINDOWS},
        theory.rayleigh_matched_filter_bound(TAPS, channel.noise_variance(SNR_DB), "bpsk"),
    )


def mean_ber(directions: FloatArray, window: int) -> FloatArray:
    """Average over `directions` (frames, 1, L) of unit norm and over their energy, at `SNR_DB`."""
    given_energy = [
        theory.average_bit_error_rate(directions, noise_var, "bpsk", window=window).mean()
        for noise_var in 10 ** (-_RECEIVED_DB / 10)
    ]
    energy = TAPS * 10 ** ((_RECEIVED_DB - SNR_DB[:, None]) / 10)
    density_per_db = energy**TAPS * np.exp(-energy) / math.gamma(TAPS) * math.log(10) / 10
    return np.asarray(density_per_db @ given_energy * _STEP_DB)
