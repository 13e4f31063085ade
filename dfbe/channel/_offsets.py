"""What imperfect oscillators do to samples: carrier offset, phase noise and clock offset."""

from __future__ import annotations

import functools
import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks, _core
from dfbe._checks import Array, ComplexArray, Seed
from dfbe._resampler import carrier
from dfbe.channel._time_axis import time_back, time_last

_MAX_PPM = 10_000  # keeps the interpolator's passband below half the new rate
INTERPOLATOR_REACH = 32  # samples on each side of an interpolated one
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
    signal = time_last(samples, axis)
    return _turned(signal, oscillator("cfo", cfo, sps, phase, start, signal.shape[-1]), axis)


def apply_phase_noise(
    samples: ArrayLike,
    linewidth: float,
    *,
    sps: float = 1,
    phase: float = 0.0,
    axis: int = -1,
    rng: Seed = None,
) -> ComplexArray:
    """Turn `samples` by the phase of a free-running oscillator, which is a Wiener process.

    ``out[n] = samples[n] * exp(j * (phase + w[0] + ... + w[n]))``, where the steps w are
    independent and normal, with a variance of ``2 pi * linewidth / sps``.

    Parameters
    ----------
    samples
        Any shape. They are left unchanged. Axes before `axis` are frames, each with an oscillator
        of its own. Axes after it are antennas, which share one.
    linewidth
        The full width at half power of the oscillator's Lorentzian spectrum, in cycles per symbol:
        hertz divided by the symbol rate. From 0 to sps.
    sps
        Samples per symbol along `axis`, at least 1.
    phase
        In radians, before sample 0. For a stream, apply this function to ones and multiply each
        block by the result, whose last angle is the next block's `phase`.
    axis
        The time axis: -2 if `samples` ends in an axis of antennas.
    rng
        A seed or a `numpy.random.Generator`. In a loop pass a Generator, since a seed gives the
        same steps in every call.

    Returns
    -------
    ndarray
        complex64 if `samples` is in single precision, and complex128 otherwise.

    Examples
    --------
    >>> out = apply_phase_noise(np.ones(100_000), 0.01, rng=1)
    >>> round(float(np.var(np.angle(out[1:] / out[:-1])) / (2 * np.pi)), 3)
    0.01
    """
    signal = time_last(samples, axis)
    sps = _checks.number("sps", sps, 1)
    deviation = math.sqrt(2 * math.pi * (_checks.number("linewidth", linewidth, 0, sps) / sps))
    phase = _checks.number("phase", phase)
    frames = signal.shape[: axis % signal.ndim]
    shape = (*frames, *[1] * (signal.ndim - 1 - len(frames)), signal.shape[-1])
    walk = np.cumsum(_checks.generator(rng).normal(0, deviation, shape), axis=-1)
    return _turned(signal, np.exp(1j * (phase + walk)), axis)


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
    signal = time_last(samples, axis)
    ratio = 1 + 1e-6 * _checks.number("ppm", ppm, -_MAX_PPM, _MAX_PPM)
    delay = _checks.number("delay", delay, -1, 1)
    *batch, n = signal.shape
    rows = np.require(signal.reshape(math.prod(batch), n), _checks.precision_of(signal), ["C", "A"])
    out = np.empty((len(rows), round(n * ratio)), rows.dtype)
    for first in range(0, out.shape[1], _TILE):
        tile = out[:, first : first + _TILE]
        tile[:] = _interpolator().resample(rows, first / ratio - delay, 1 / ratio, tile.shape[1])
    return time_back(out.reshape(*batch, out.shape[1]), axis)


def oscillator(
    name: str, frequency: float, sps: float, phase: float, start: int, count: int
) -> ComplexArray:
    """Check the settings of a carrier, whose frequency is called `name`, and return it."""
    sps = _checks.number("sps", sps, 1)
    step = _checks.number(name, frequency, -sps / 2, sps / 2) / sps
    initial = np.exp(1j * _checks.number("phase", phase))
    wave: ComplexArray = initial * carrier(
        Fraction(step), _checks.integer("start", start, 0), count
    )
    return wave


def _turned(signal: Array, rotation: ComplexArray, axis: int) -> ComplexArray:
    dtype = _checks.precision_of(signal)
    with np.errstate(invalid="ignore", over="ignore"):
        return time_back(np.multiply(signal, rotation.astype(dtype), dtype=dtype), axis)


@functools.cache
def _interpolator() -> _core.Polyphase:
    return _core.Polyphase(_core.design_lowpass(0.5, INTERPOLATOR_REACH, _KAISER_BETA, _PHASES))
