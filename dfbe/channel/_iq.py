"""A quadrature receiver whose I and Q paths differ in gain, phase and delay."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import ComplexArray
from dfbe.channel._offsets import apply_clock_offset
from dfbe.channel._time_axis import time_back, time_last

MAX_GAIN_DB = 40  # either way: beyond it one path is as good as dead


def apply_iq_imbalance(
    samples: ArrayLike,
    gain_db: float = 0.0,
    phase: float = 0.0,
    *,
    skew: float = 0.0,
    axis: int = -1,
) -> ComplexArray:
    """Give Q an error in gain, phase and timing, and leave I as it is.

    ``out[n] = Re x(n) + j * g * Im(x(n - skew) * exp(-j * phase))``, where
    ``g = 10**(gain_db / 20)`` and x(t) is the band-limited signal through `samples`.

    A tone at f cycles per sample gains an image at -f. With ``p = phase + 2 pi * f * skew``, the
    image rejection ratio is ``(1 + 2 g cos p + g**2) / (1 - 2 g cos p + g**2)``.

    Parameters
    ----------
    samples
        Any shape. They are left unchanged.
    gain_db
        Q's gain over I's, -40 to 40.
    phase
        How far Q's axis is turned beyond a right angle from I's, in radians: -pi / 2 to pi / 2.
    skew
        How late Q is, in samples, -1 to 1. It is the `delay` of `apply_clock_offset`, so it needs
        the whole signal, oversampled. With no skew, a stream can be passed block by block.
    axis
        The time axis: -2 if `samples` ends in an axis of antennas.

    Returns
    -------
    ndarray
        complex64 if `samples` is in single precision, and complex128 otherwise.

    Examples
    --------
    >>> np.allclose(apply_iq_imbalance([1, 1j], 20, np.pi / 6), [1 - 5j, 8.660254j])
    True
    """
    signal = time_last(samples, axis)
    gain = 10 ** (_checks.number("gain_db", gain_db, -MAX_GAIN_DB, MAX_GAIN_DB) / 20)
    phase = _checks.number("phase", phase, -math.pi / 2, math.pi / 2)
    skew = _checks.number("skew", skew, -1, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        out = signal.astype(_checks.precision_of(signal))
        late = apply_clock_offset(out, 0, delay=skew) if skew else out
        out.imag[...] = gain * math.cos(phase) * late.imag - gain * math.sin(phase) * late.real
    return time_back(out, axis)
