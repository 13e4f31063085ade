"""High-SNR approximations, and bounds on the error rate in Rayleigh fading."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import FloatArray
from dfbe._constellation import Constellation
from dfbe.theory._arguments import (
    MAX_LENGTH,
    checked_channel,
    checked_window,
    positive,
    positive_number,
)
from dfbe.theory._error_rates import bit_error_terms, family_of


def high_snr_sinr(
    taps: ArrayLike, noise_var: ArrayLike, *, window: int | None = None
) -> FloatArray:
    """Return the paper's high-SNR approximation of gamma_k, for each row of `taps`.

    As published, with Lf = `window` (default 2L)::

        sum over l < min(Lf, L) of |taps[..., l]|**2 / (noise_var * Lf)

    It is not the limit of `sinr`: on a flat channel it is too low by the factor Lf.

    Examples
    --------
    >>> print(high_snr_sinr([1, 0.5j], 0.1, window=2).round(2))
    6.25
    """
    gains, variance = checked_channel(taps, noise_var)
    window = checked_window(window, gains.shape[-1])
    energy = (np.abs(gains[..., :window].astype(np.complex128)) ** 2).sum(axis=-1)
    return np.asarray(energy / (variance * window))


def diversity_bound(
    channel_length: int,
    noise_var: ArrayLike,
    constellation: str | ArrayLike | Constellation,
    *,
    window: int | None = None,
    theta: float = math.pi / 2,
) -> FloatArray:
    """Return the paper's bound on the SER of M-PSK over L equal Rayleigh taps of total power 1.

    As published, for each `noise_var`, with Lf = `window` (default 2L, at least L)::

        1/2 * (sin(pi / M)**2 / (noise_var * L * Lf * sin(theta)**2))**-L

    The paper leaves `theta` free. Only the default, where the integrand of the SER peaks, bounds
    that integrand. The formula rests on `high_snr_sinr`, and exceeds 1 at low SNR.

    Examples
    --------
    >>> diversity_bound(2, [0.01, 0.001], "bpsk").round(8).tolist()
    [0.0032, 3.2e-05]
    """
    length = _checks.integer("channel_length", channel_length, 1, MAX_LENGTH)
    variance = positive("noise_var", noise_var)
    family, size = family_of(constellation)
    if family != "psk" and (family, size) not in (("pam", 2), ("qam", 4)):
        raise ValueError(f"constellation must be PSK for this bound, got '{size}{family}'")
    window = checked_window(window, length)
    if window < length:
        raise ValueError(f"window must be at least channel_length={length}, got {window}")
    angle = positive_number("theta", theta)
    if angle >= math.pi:
        raise ValueError(f"theta must be between 0 and pi radians, got {angle}")
    scale = length * window * (math.sin(angle) / math.sin(math.pi / size)) ** 2
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray(0.5 * (scale * variance) ** length)


def rayleigh_matched_filter_bound(
    profile: ArrayLike, noise_var: ArrayLike, constellation: str | ArrayLike | Constellation
) -> FloatArray:
    """Return the matched-filter bound on the BER over independent Rayleigh taps.

    This is the mean of ``bit_error_rate(matched_filter_sinr(taps, noise_var))``. For BPSK::

        1 / pi * integral from 0 to pi / 2 of
            product over l of 1 / (1 + power[l] / (noise_var * sin(t)**2)) dt

    With equal powers that is the closed form of L-branch maximal-ratio combining. Unlike partial
    fractions, the integral stays accurate when powers nearly coincide.

    Parameters
    ----------
    profile
        An integer L for that many equal taps of total power 1, or the mean power of each tap
        (linear, used as given). With several antennas, list the taps of them all.
    noise_var
        Above 0. The result has its shape.
    constellation
        One of the named ones.

    Examples
    --------
    >>> rayleigh_matched_filter_bound(1, [0.1, 0.01], "bpsk").round(5).tolist()
    [0.02327, 0.00248]
    """
    powers, repeats = np.unique(_checks.tap_powers(profile, MAX_LENGTH), return_counts=True)
    variance = positive("noise_var", noise_var)
    nodes, weights = _quadrature()
    total = np.zeros(variance.shape)
    with np.errstate(over="ignore", under="ignore"):
        for weight, gain, angle in bit_error_terms(constellation):
            # The integrand is even about pi / 2, so every piece can start at 0.
            pieces = [(weight, angle)]
            if angle > math.pi / 2:
                pieces = [(2 * weight, math.pi / 2), (-weight, math.pi - angle)]
            for factor, end in pieces:
                slopes = gain / np.sin(end * nodes) ** 2
                exponent = np.zeros((*variance.shape, len(nodes)))
                for power, count in zip(powers, repeats, strict=True):
                    exponent -= count * np.log1p((power / variance)[..., None] * slopes)
                total += factor * end / math.pi * (np.exp(exponent) @ weights)
    return total


def _quadrature() -> tuple[FloatArray, FloatArray]:
    """Return Gauss nodes and weights on (0, 1), in panels that shrink towards a step near 0."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    edges = np.append(0, 0.5 ** np.arange(24, -1, -1))
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
