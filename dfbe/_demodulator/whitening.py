"""Whitens the noise, which a matched filter colours at more than one sample per symbol."""

from __future__ import annotations

import numpy as np

from dfbe import _core
from dfbe._checks import Array

_SPAN = 3  # symbols that the filter may reach over
_FLOOR = 0.01  # white noise added to the estimate, which bounds the filter's gain outside the band


def design(fit: _core.Fit, sps: int, cfo: float) -> Array | None:
    """Return the prediction-error filter of the fit's residual, or None if that looks white."""
    rows, branches = fit.residual.shape
    noise = (fit.residual * np.sqrt(fit.weight)).reshape(rows * sps, branches // sps)
    lags = range(min(_SPAN * sps, len(noise) // 8) + 1)
    correlation = np.array([np.vdot(noise[: len(noise) - lag], noise[lag:]) for lag in lags])
    error = correlation[0].real * (1 + _FLOOR)
    if not error > 0:
        return None

    # Levinson's recursion, keeping the order of least description length.
    taps, best, least, cost = np.ones(1, np.complex128), None, 0.0, 0.0
    for order in lags[1:]:
        reflection = -(taps @ correlation[order:0:-1]) / error
        taps = np.append(taps, 0)
        taps = taps + reflection * taps[::-1].conj()
        shrink = 1 - abs(reflection) ** 2
        error *= shrink
        cost += noise.size * np.log(shrink) + 2 * np.log(noise.size)
        if cost < least:
            best, least = taps, cost
    if best is None:
        return None
    # The residual has had the carrier offset removed once a symbol, and the samples have not.
    return np.asarray(best * np.exp(2j * np.pi * cfo / sps * np.arange(len(best))))


def apply(taps: Array, samples: Array, sps: int) -> Array:
    """Filter samples of shape (symbols, sps * antennas) along time."""
    flat = samples.reshape(len(samples) * sps, -1)
    result = flat.copy()
    for lag, tap in enumerate(taps[1:], 1):
        result[lag:] += tap * flat[:-lag]
    return result.reshape(samples.shape)
