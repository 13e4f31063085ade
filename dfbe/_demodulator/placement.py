"""Where the tap window belongs, given the taps inside it and those found next to it."""

from __future__ import annotations

import numpy as np

from dfbe import _core
from dfbe._checks import FloatArray
from dfbe._demodulator.settings import REACH

_STANDS_OUT = 5.0  # standard deviations; the tail of one run is exponential, so this is e^-6
_MATTERS = 0.01  # of the noise: a weaker tap is not worth its cost
_LEAST = 1e-5  # of the signal


def slide(fit: _core.Fit, coherent: int) -> tuple[int, FloatArray] | None:
    """Move a window of given length to hold the most power.

    Returns how far it moves and its taps' new prior powers, or None if it stays.
    """
    length = fit.power.shape[1]
    reach = min(length, REACH)
    power, score = fit.probe(reach, coherent)
    if score.max() < _STANDS_OUT / 2:
        return None
    outer = np.where(score > _STANDS_OUT / 2, power, 0)
    profile = np.concatenate([outer[:reach], fit.strength[0], outer[reach:]])
    held = np.convolve(profile, np.ones(length), "valid")
    start = int(held.argmax())
    if held[start] <= held[reach] * (1 + 1e-9):
        return None
    return start - reach, _powers(fit, outer, start, start + length)


def resize(
    fit: _core.Fit, coherent: int, most: int, *, trim: bool
) -> tuple[int, FloatArray] | None:
    """Stretch the window over the taps that stand out, and `trim` those that do not.

    The result is as for `slide`.
    """
    branches, length = fit.power.shape
    power, score = fit.probe(REACH, coherent)
    mean, error = fit.strength
    least = max(_MATTERS * fit.noise.sum(), _LEAST * mean.sum())
    # A lone tap far away is more often chance, or a sidelobe of a stronger one, than a near one.
    distance = np.abs(np.arange(2 * REACH) - REACH + 0.5)
    bar = (_STANDS_OUT + 2 * np.log(distance + 0.5)) * np.sqrt(branches)
    outer = np.where((score > bar) & (power > max(least, power.max() / 4)), power, 0)
    inner = np.where((mean > 2 * error) & (mean > least), mean, 0) if trim else mean + error
    profile = np.concatenate([outer[:REACH], inner, outer[REACH:]])
    wanted = np.flatnonzero(profile)
    if not len(wanted):
        return None
    begin, end = int(wanted[0]), int(wanted[-1]) + 1
    # A new path is as wide as the pulse.
    begin, end = max(begin - (begin < REACH), 0), min(end + (end > REACH + length), len(profile))
    if end - begin > most:
        begin = int(np.convolve(profile, np.ones(most), "valid").argmax())
        end = begin + most
    if (begin, end) == (REACH, REACH + length):
        return None
    return begin - REACH, _powers(fit, outer, begin, end)


def _powers(fit: _core.Fit, outer: FloatArray, begin: int, end: int) -> FloatArray:
    reach, branches = len(outer) // 2, len(fit.power)
    new = np.tile(np.maximum(outer, outer.max() / 10) / branches, (branches, 1))
    return np.concatenate([new[:, :reach], fit.power, new[:, reach:]], axis=1)[:, begin:end].copy()
