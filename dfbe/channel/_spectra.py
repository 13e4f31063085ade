"""Doppler spectra, each defined by its autocorrelation."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dfbe._checks import FloatArray


class Spectrum(NamedTuple):
    """A symmetric Doppler spectrum of unit power."""

    autocorrelation: Callable[[FloatArray], FloatArray]
    """As a function of doppler * lag."""

    edge: float
    """The multiple of doppler beyond which the power is negligible."""


def _jakes(cycles: FloatArray) -> FloatArray:
    from scipy.special import j0  # type: ignore[import-untyped, unused-ignore]

    return np.asarray(j0(2 * np.pi * cycles), dtype=np.float64)


def _gaussian(cycles: FloatArray) -> FloatArray:
    # doppler is the frequency spread of the HF literature: two standard deviations.
    return np.asarray(np.exp(-0.5 * (np.pi * cycles) ** 2), dtype=np.float64)


_SPECTRA = {"jakes": Spectrum(_jakes, 1.0), "gaussian": Spectrum(_gaussian, 3.0)}


def find_spectrum(name: str) -> Spectrum:
    """Look a spectrum up by its name, in any letter case."""
    valid = " or ".join(map(repr, _SPECTRA))
    if not isinstance(name, str):
        raise TypeError(f"spectrum must be the name {valid}, got {name!r}")
    if name.lower() not in _SPECTRA:
        raise ValueError(f"spectrum must be {valid}, got {name!r}")
    return _SPECTRA[name.lower()]
