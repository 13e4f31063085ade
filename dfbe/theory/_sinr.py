"""What a sliding window achieves on given taps: its SINR and BER, and the length it needs."""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import FloatArray
from dfbe._constellation import Constellation
from dfbe.theory._arguments import MAX_WINDOW, checked_window, positive_number
from dfbe.theory._elimination import Channels, growing_windows
from dfbe.theory._error_rates import symbol_error_rate


def sinr(
    taps: ArrayLike,
    noise_var: ArrayLike,
    *,
    window: int | None = None,
    leakage: bool = False,
    guard: bool = False,
    branches: int = 1,
) -> FloatArray:
    """Return the SINR of the A-ML-DFBE's estimate of each symbol, given correct feedback.

    With X the window of H^H H that starts at symbol k, j its first column and Y the others::

        gamma_k = j^H (Y Y^H + noise_var X)^-1 j

    Parameters
    ----------
    taps
        ``(..., n, L)`` has a row for each sample. ``(L,)`` and ``(frames, 1, L)`` are fixed
        channels, and give the value far from the end of a frame.
    noise_var
        Above 0. It broadcasts against `taps` without its last axis, and may add leading axes.
    window
        The number Lf of symbols in the window. The default is 2L.
    leakage
        False gives the published gamma_k, which is also the equalizer's ``output="sinr"``. It
        leaves out the L - 1 symbols past the window, so it is too high, and more so the shorter
        the window. True counts their interference too, which gives the SINR really achieved.
    guard
        Whether the last L - 1 rows of per-sample taps are only the channel's tail.
    branches
        The number B of antennas or sampling phases. Above 1, `taps` ends in ``(B, L)``.

    Returns
    -------
    ndarray
        Linear. Shape ``(..., N)`` for N symbols, ``(frames, 1)`` or ``()``, following `taps`.

    Examples
    --------
    >>> print(sinr([1, 0.5j], 0.1, window=2).round(2))
    10.65
    >>> print(sinr([1, 0.5j], 0.1, window=2, leakage=True).round(2))
    8.05
    """
    channels = Channels(taps, noise_var, guard, branches)
    return _sinr(channels, checked_window(window, channels.length), leakage)


def matched_filter_sinr(
    taps: ArrayLike, noise_var: ArrayLike, *, guard: bool = False, branches: int = 1
) -> FloatArray:
    """Return the SNR that each symbol would have if all the others were known.

    This is ``sum over l of |taps[k + l, l]|**2 / noise_var[k + l]``. Its `bit_error_rate` is the
    matched-filter bound, which no detector beats. Arguments and result are as for `sinr`.

    Examples
    --------
    >>> print(matched_filter_sinr([1, 0.5j], 0.1).round(2))
    12.5
    """
    return _sinr(Channels(taps, noise_var, guard, branches), 1, False)


def average_bit_error_rate(
    taps: ArrayLike,
    noise_var: ArrayLike,
    constellation: str | ArrayLike | Constellation,
    *,
    window: int | None = None,
    leakage: bool = False,
    guard: bool = False,
    branches: int = 1,
) -> FloatArray:
    """Return the paper's analytical BER of each frame.

    This is the mean of ``symbol_error_rate(gamma_k) / log2(M)`` over the first N - Lf + 2 of the
    N symbols (at least one). It allows one wrong bit in a wrong symbol, so above BPSK it is low
    at low SNR. The arguments are those of `sinr` and `symbol_error_rate`, and the result lacks
    the axis of symbols. Its mean over many draws of the taps is the BER in fading.

    Examples
    --------
    >>> print(average_bit_error_rate([1, 0.5j], 0.25, "bpsk").round(5))
    0.0018
    """
    points = Constellation(constellation)
    channels = Channels(taps, noise_var, guard, branches)
    window = checked_window(window, channels.length)
    gamma = np.atleast_1d(_sinr(channels, window, leakage))
    rates = symbol_error_rate(gamma[..., : max(1, channels.symbols - window + 2)], points)
    return np.asarray(rates.mean(axis=-1) / points.bits_per_symbol)


def smallest_window(
    taps: ArrayLike,
    noise_var: ArrayLike,
    loss_db: float,
    *,
    guard: bool = False,
    branches: int = 1,
) -> int:
    """Return the shortest window of the A-ML-DFBE that is within `loss_db` of an unlimited one.

    The loss is the mean, over all symbols and frames, of::

        10 log10(sinr(unlimited window) / sinr(window, leakage=True))

    The other arguments are those of `sinr`. It is a ValueError if no window up to 4096 will do.

    Examples
    --------
    >>> smallest_window([1, 0.5j], 0.1, 0.1)
    4
    """
    channels = Channels(taps, noise_var, guard, branches)
    allowed = positive_number("loss_db", loss_db)
    if not channels.frames:
        raise ValueError(f"taps must hold at least one frame, got shape {np.shape(taps)}")
    longest = 4 * channels.length
    while True:
        # The unlimited window's SINR lies between the two that any window gives.
        published, achieved = _mean_db(channels, longest)
        surely = np.flatnonzero(published[-1] - achieved <= allowed)
        perhaps = np.flatnonzero(achieved[-1] - achieved <= allowed)
        if surely.size and (surely[0] == perhaps[0] or longest == MAX_WINDOW):
            return int(surely[0]) + 1
        if longest == MAX_WINDOW:
            raise ValueError(
                f"loss_db must be at least {published[-1] - achieved.max():.3g} for a window of "
                f"up to {MAX_WINDOW} to reach it on these taps, got {allowed:g}"
            )
        longest = min(2 * longest, MAX_WINDOW)


def _sinr(channels: Channels, window: int, leakage: bool) -> FloatArray:
    leakage = _checks.flag("leakage", leakage)
    if not channels.fixed:
        window = min(window, channels.symbols)
    out = np.empty((channels.frames, channels.symbols))
    for frames, symbols, band in channels.tiles(window):
        windows = growing_windows(band, channels.fixed, leakage)
        _, values = next(itertools.islice(windows, window - 1, None))
        out[frames, symbols] = values[: symbols.stop - symbols.start].T
    return out.reshape(channels.shape)


def _mean_db(channels: Channels, longest: int) -> FloatArray:
    """Return the mean SINR in dB of each window up to `longest`, without and with leakage."""
    totals = np.zeros((2, longest))
    for _, symbols, band in channels.tiles(longest):
        windows = growing_windows(band, channels.fixed, True)
        for index, pair in enumerate(itertools.islice(windows, longest)):
            values = np.stack(pair)[:, : symbols.stop - symbols.start]
            # The floor makes a symbol that no tap carries lose nothing.
            totals[:, index] += np.log10(np.maximum(values, 1e-100)).sum(axis=(1, 2))
    return totals * (10 / (channels.frames * channels.symbols))
