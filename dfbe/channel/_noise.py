"""Additive white Gaussian noise."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import ComplexArray, FloatArray, Seed

_TILE = 1 << 13  # numbers drawn at a time, so that the temporaries stay in cache


@overload
def noise_variance(snr_db: float, *, signal_power: float = ...) -> float: ...
@overload
def noise_variance(snr_db: ArrayLike, *, signal_power: ArrayLike = ...) -> float | FloatArray: ...
def noise_variance(snr_db: ArrayLike, *, signal_power: ArrayLike = 1.0) -> float | FloatArray:
    """Return ``signal_power / 10**(snr_db / 10)``, the equalizer's ``noise_var`` at an SNR.

    The arguments are those of `add_noise`. Scalars give a float and arrays give an array.

    Examples
    --------
    >>> round(noise_variance(20), 12)
    0.01
    """
    # Array checks on two plain numbers would cost as much as a thousand noise samples.
    if (
        isinstance(snr_db, int | float)
        and isinstance(signal_power, float)
        and not isinstance(snr_db, bool)
        and snr_db >= -300
        and 0 <= signal_power < np.inf
    ):
        return float(signal_power * 10 ** (-snr_db / 10))
    snr = _checks.reals("snr_db", snr_db)
    power = _checks.reals("signal_power", signal_power)
    _checks.require("snr_db", snr, snr >= -300, "at least -300 (inf for no noise)")
    _checks.require("signal_power", power, np.isfinite(power) & (power >= 0), "finite and >= 0")
    try:
        variance: FloatArray = power * 10 ** (-snr / 10)
    except ValueError:
        raise ValueError(
            f"snr_db and signal_power must broadcast, got shapes {snr.shape} and {power.shape}"
        ) from None
    return variance if variance.ndim else float(variance)


def add_noise(
    samples: ArrayLike, snr_db: ArrayLike, *, signal_power: ArrayLike = 1.0, rng: Seed = None
) -> ComplexArray:
    """Return `samples` plus circular white Gaussian noise.

    ``E|noise|**2 = signal_power / 10**(snr_db / 10)``, half of it in each of I and Q.

    Parameters
    ----------
    samples
        Any shape. They are left unchanged.
    snr_db
        The mean SNR of a sample (Es/N0 for each branch), or inf for no noise. It may be an array
        that broadcasts against `samples`.
    signal_power
        The mean power that the SNR refers to: symbol energy times total tap power. It is never
        measured from `samples`, because that would cancel the fading.
    rng
        A seed or a `numpy.random.Generator`. In a loop pass a Generator, since a seed gives the
        same noise in every call.

    Returns
    -------
    ndarray
        complex64 if `samples` is in single precision, and complex128 otherwise.

    Examples
    --------
    >>> noise = add_noise(np.zeros(100_000), 10, rng=1)
    >>> round(float(np.var(noise)), 2)
    0.1
    """
    clean = _checks.numbers("samples", samples)
    variance = np.asarray(noise_variance(snr_db, signal_power=signal_power))
    if not _checks.broadcasts(variance.shape, clean.shape):
        raise ValueError(
            f"snr_db and signal_power must broadcast to the samples' shape {clean.shape}, "
            f"got shape {variance.shape}"
        )
    out = _unit_noise(clean.size, _checks.precision_of(clean), _checks.generator(rng))
    out = out.reshape(clean.shape)
    with np.errstate(invalid="ignore", over="ignore"):
        out *= np.sqrt(variance / 2).astype(out.dtype)
        out += clean
    if not _checks.all_finite(out):
        _checks.require("samples", clean, np.isfinite(clean), "finite")
        raise ValueError(f"samples plus noise must fit in {out.dtype}, got an overflow")
    return out


def _unit_noise(n: int, dtype: np.dtype[Any], rng: np.random.Generator) -> ComplexArray:
    """Draw `n` complex numbers whose parts are standard normal."""
    out = np.empty(n, dtype)
    if dtype == np.complex128:
        rng.standard_normal(out=out.view(np.float64))
        return out
    # The Box-Muller transform is faster in single precision, where NumPy vectorizes log, sin and
    # cos. Of a uniform's 53 bits, the last 20 give the angle and the others the radius.
    for first in range(0, n, _TILE):
        tile = out[first : first + _TILE]
        uniform = rng.random(len(tile))
        radius = np.sqrt(np.log((1 - uniform).astype(np.float32)) * np.float32(-2))
        uniform *= 2.0**33
        uniform -= np.floor(uniform)
        angle = uniform.astype(np.float32) * np.float32(2 * np.pi)
        np.multiply(radius, np.cos(angle), out=tile.real)
        np.multiply(radius, np.sin(angle), out=tile.imag)
    return out
