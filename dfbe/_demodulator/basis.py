"""The functions of time that a fading tap is made of: its Karhunen-Loeve basis."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from dfbe import _core
from dfbe._checks import FloatArray

_CYCLES = 3.0  # Doppler cycles in a window, which takes about 10 functions
_LONGEST_WINDOW = 4096
_KNOT_CYCLES = 0.016  # straight lines over this part of a cycle are good to 60 dB
_LEAST_MISS = 1e-7
_LADDER = (0.05 * 0.6 ** np.arange(20, -1, -1)).tolist()


class Basis(NamedTuple):
    doppler: float
    values: FloatArray  # (knots, columns), each column scaled by its standard deviation
    held: FloatArray  # the share of the power in the first 1, 2, ... columns
    spacing: int
    window: int


def bases_for(doppler: float | None, rows: int) -> tuple[Basis, ...]:
    """Return the bases to choose from for a frame of up to `rows` samples.

    A given Doppler is where a Jakes spectrum ends. An unknown one is found on a ladder of
    Gaussian spectra, whose soft edges forgive the steps between them.
    """
    if doppler is not None:
        return (_basis(doppler, _window(doppler, rows), True),)
    dopplers = [rung for rung in _LADDER if rung * rows >= 0.01]
    return tuple(_basis(rung, _window(1.5 * rung, rows), False) for rung in dopplers)


def _window(doppler: float, rows: int) -> int:
    window = int(_CYCLES / max(doppler, _CYCLES / _LONGEST_WINDOW))
    return rows if rows <= 1.4 * window else window  # one window costs less than two


@functools.lru_cache(maxsize=256)
def _basis(doppler: float, window: int, jakes: bool) -> Basis:
    from scipy import special

    spacing = 2 * max(1, int(_KNOT_CYCLES / max(doppler, 1e-4) / 2))
    knots = (window - 1) // spacing + 2
    times = np.arange(knots - 1 + _core.SPARE_KNOTS) * spacing
    turns = doppler * (times[:, None] - times[:knots])
    covariance = special.j0(2 * np.pi * turns) if jakes else np.exp(-((np.pi * turns) ** 2) / 2)
    powers, vectors = np.linalg.eigh(covariance[:knots])
    powers, vectors = powers[::-1], vectors[:, ::-1]
    held = np.cumsum(powers) / knots
    columns = min(int(np.count_nonzero(held < 1 - _LEAST_MISS)) + 1, knots)
    # This form carries the eigenvectors on to the knots past the window.
    values = covariance @ vectors[:, :columns] / np.sqrt(powers[:columns])
    return Basis(doppler, values, held[:columns], spacing, window)
