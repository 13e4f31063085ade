"""Additive tones: a spur or an interfering carrier, and a DC offset, which is one at 0 Hz."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import ComplexArray
from dfbe.channel._offsets import oscillator
from dfbe.channel._time_axis import time_back, time_last

MAX_POWER_DB = 300  # as far above the signal as add_noise lets noise be


def add_tone(
    samples: ArrayLike,
    frequency: float,
    power_db: float,
    *,
    signal_power: float = 1.0,
    sps: float = 1,
    phase: float = 0.0,
    start: int = 0,
    axis: int = -1,
) -> ComplexArray:
    """Return `samples` plus a complex tone.

    ``out[n] = samples[n] + a * exp(j * (2 pi * frequency * (start + n) / sps + phase))``, where
    ``a**2 = signal_power * 10**(power_db / 10)``.

    Parameters
    ----------
    samples
        Any shape. They are left unchanged. Every frame and antenna gets the same tone.
    frequency
        In cycles per symbol: hertz divided by the symbol rate. At most sps / 2 either way.
    power_db
        The tone's power over the signal's, or -inf for no tone.
    signal_power
        The mean power that `power_db` refers to. As in `add_noise`, it is never measured.
    sps, phase, start, axis
        As for `apply_carrier_offset`.

    Returns
    -------
    ndarray
        complex64 if `samples` is in single precision, and complex128 otherwise.

    Examples
    --------
    >>> np.allclose(add_tone([1, 1, 1], 0.25, -20), [1.1, 1 + 0.1j, 0.9])
    True
    """
    signal = time_last(samples, axis)
    level = _checks.scalar("power_db", power_db)
    needed = f"at most {MAX_POWER_DB} (-inf for none)"
    _checks.require("power_db", level, level <= MAX_POWER_DB, needed)
    amplitude = math.sqrt(_checks.number("signal_power", signal_power, 0)) * 10 ** (level / 20)
    tone = amplitude * oscillator("frequency", frequency, sps, phase, start, signal.shape[-1])
    dtype = _checks.precision_of(signal)
    with np.errstate(invalid="ignore", over="ignore"):
        return time_back(np.add(signal, tone.astype(dtype), dtype=dtype), axis)


def add_dc(
    samples: ArrayLike, power_db: float, *, signal_power: float = 1.0, phase: float = 0.0
) -> ComplexArray:
    """Return `samples` plus a DC offset.

    ``out = samples + a * exp(j * phase)``, where ``a**2 = signal_power * 10**(power_db / 10)``.

    The arguments and the result are those of `add_tone`. With a `phase` of 0 the offset is all in
    I, and with pi / 2 it is all in Q.

    Examples
    --------
    >>> np.allclose(add_dc([1, -1], -20, phase=np.pi / 2), [1 + 0.1j, -1 + 0.1j])
    True
    """
    return add_tone(samples, 0, power_db, signal_power=signal_power, phase=phase)
