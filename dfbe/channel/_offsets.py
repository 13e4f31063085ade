"""What a receiver's imperfect oscillators do to samples: carrier offset and clock offset."""

from __future__ import annotations

import functools
import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks, _core
from dfbe._checks import Array, ComplexArray
from dfbe._resampler import carrier

_MAX_PPM = 10_000  # keeps the interpolator's passband below half the new rate
_HALF = 32  # samples on each side of an interpolated one
_KAISER_BETA = 10.0
_PHASES = 1024  # rows of the kernel's table, between which it is taken as linear
_TILE = 1 << 16  # samples interpolated at a time, so that the temporary stays in cache


def apply_carrier_offset(
    samples: ArrayLike,
    cfo: float,
    *,
    sps: float = 1,
    phase: float = 0.0,
    start: int = 0,
    axis: int = -1,
) -> ComplexArray:
    """Shift `samples` in frequency.

    ``out[n] = samples[n] * exp(j * (2 pi * cfo * (start + n) / sps + phase))``

    Parameters
    ----------
    samples
        Any shape. They are left unchanged.
    cfo
        In cycles per symbol: hertz divided by the symbol rate. At most sps / 2 either way.
    sps
        Samples per symbol along `axis`, at least 1.
    phase
        In radians, at sample 0.
    start
        In a stream, the number of samples before this block.
    axis
        The time axis: -2 if `samples` ends in an axis of antennas.

    Returns
    -------
    ndarray
        complex64 if `samples` is in single precision, and complex128 otherwise.

    Examples
    --------
    >>> np.allclose(apply_carrier_offset([1, 1, 1], 0.25), [1, 1j, -1])
    True
    """
    signal = _time_last(samples, axis)
    sps = _checks.number("sps", sps, 1)
    step = _checks.number("cfo", cfo, -sps / 2, sps / 2) / sps
    phase = _checks.number("phase", phase)
    wave = carrier(Fraction(step), _checks.integer("start", start, 0), signal.shape[-1])
    rotation = (wave * np.exp(1j * phase)).astype(_checks.precision_of(signal))
    with np.errstate(invalid="ignore", over="ignore"):
        return _time_back(np.multiply(signal, rotation, dtype=rotation.dtype), axis)


def apply_clock_offset(
    samples: ArrayLike, ppm: float, *, delay: float = 0.0, axis: int = -1
) -> ComplexArray:
    """Resample a whole signal as a receiver would whose clock runs `ppm` too fast.

    ``out[m] = x(m / (1 + ppm * 1e-6) - delay)``, where x(t) is the band-limited signal through
    `samples`, with zeros outside them. A windowed sinc of 64 samples gives x with an error below
    -90 dB up to 0.45 cycles per sample, so the signal should be oversampled.

    Parameters
    ----------
    samples
        Any shape. They are left unchanged.
    ppm
        Parts per million, -10000 to 10000. A positive offset gives more samples.
    delay
        A timing offset in samples, -1 to 1. For whole samples, pad or slice.
    axis
        The time axis: -2 if `samples` ends in an axis of antennas.

    Returns
    -------
    ndarray
        n samples become ``round(n * (1 + ppm * 1e-6))``. It is complex64 if `samples` is in single
        precision, and complex128 otherwise.

    Examples
    --------
    >>> apply_clock_offset(np.ones(10_000), 200).shape
    (10002,)
    """
    signal = _time_last(samples, axis)
    ratio = 1 + 1e-6 * _checks.number("ppm", ppm, -_MAX_PPM, _MAX_PPM)
    delay = _checks.number("delay", delay, -1, 1)
    *batch, n = signal.shape
    rows = np.require(signal.reshape(math.prod(batch), n), _checks.precision_of(signal), "CA")
    out = np.empty((len(rows), round(n * ratio)), rows.dtype)
    for first in range(0, out.shape[1], _TILE):
        tile = out[:, first : first + _TILE]
        tile[:] = _interpolator().resample(rows, first / ratio - delay, 1 / ratio, tile.shape[1])
    return _time_back(out.reshape(*batch, out.shape[1]), axis)


def _time_last(samples: ArrayLike, axis: int) -> Array:
    signal = _checks.numbers("samples", samples)
    if signal.ndim == 0:
        raise ValueError("samples must have a time axis, got a single number")
    axis = _checks.integer("axis", axis, -signal.ndim, signal.ndim - 1)
    _checks.require("samples", signal, np.isfinite(signal), "finite")
    return np.moveaxis(signal, axis, -1)


def _time_back(out: ComplexArray, axis: int) -> ComplexArray:
    out = np.ascontiguousarray(np.moveaxis(out, -1, axis))
    if not _checks.all_finite(out):
        raise ValueError(f"samples must still fit in {out.dtype} after the offset, got an overflow")
    return out


@functools.cache
def _interpolator() -> _core.Polyphase:
    return _core.Polyphase(_core.design_lowpass(0.5, _HALF, _KAISER_BETA, _PHASES))
