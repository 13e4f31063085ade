"""The functions of time that a fading tap is made of: its Karhunen-Loeve basis."""

from __future__ import annotations

import bisect
import functools
from typing import NamedTuple

import numpy as np

from dfbe._checks import FloatArray

_CYCLES = 3.0  # Doppler cycles in a window, which takes about 10 functions
_LONGEST_WINDOW = 4096
_KNOT_CYCLES = 0.016  # straight lines over this part of a cycle are good to 60 dB
_LEAST_MISS = 1e-7


class Basis(NamedTuple):
    values: FloatArray  # (knots, columns), each column scaled by its standard deviation
    spacing: int
    window: int
    held: list[float]  # the share of the power in the first 1, 2, ... columns

    def size(self, miss: float) -> int:
        """Return how many columns leave out at most this share of the power."""
        return min(bisect.bisect_left(self.held, 1 - miss) + 1, len(self.held))


def basis_for(doppler: float, rows: int, *, sharp: bool) -> Basis:
    """Return the basis for a frame of `rows` samples.

    A `sharp` spectrum is Jakes's, which ends at `doppler`. Otherwise it is Gaussian, with two
    standard deviations at `doppler`.
    """
    window = min(int(_CYCLES / doppler), _LONGEST_WINDOW) if doppler else _LONGEST_WINDOW
    if rows <= 1.4 * window:  # one window costs less than two
        window = -(-rows // 16) * 16
    return _basis(doppler, window, sharp)


@functools.lru_cache(maxsize=256)
def _basis(doppler: float, window: int, sharp: bool) -> Basis:
    from scipy import special

    spacing = 2 * max(1, int(_KNOT_CYCLES / max(doppler, 1e-4) / 2))
    times = np.arange((window - 1) // spacing + 2) * spacing
    turns = doppler * (times[:, None] - times)
    covariance = special.j0(2 * np.pi * turns) if sharp else np.exp(-((np.pi * turns) ** 2) / 2)
    powers, vectors = np.linalg.eigh(covariance)
    powers, vectors = powers[::-1], vectors[:, ::-1]
    held = np.cumsum(powers) / len(times)
    columns = min(int(np.count_nonzero(held < 1 - _LEAST_MISS)) + 1, len(times))
    values = np.ascontiguousarray(vectors[:, :columns] * np.sqrt(powers[:columns]))
    return Basis(values, spacing, window, held[:columns].tolist())
