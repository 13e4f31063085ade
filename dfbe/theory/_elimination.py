"""The SINR of the sliding-window detector, by eliminating the window from its far end.

With the noise scaled to unit variance, let G = H^H H and let X be its window at symbol k.
Eliminating all but the first symbol from X + I leaves the pivot 1 + gamma_k. The same row
operations, applied to the columns of G just past the window, give the weights with which those
symbols leak into the estimate.

The window of w + 1 symbols at k is the window of w symbols at k + 1 and one more step. So each
step is a few array operations over all symbols and frames, and yields the next longer window.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import Array, FloatArray
from dfbe.theory._arguments import checked_channel

_TILE = 1 << 17  # entries of the L x L states held at a time
_MAX_SNR = 1e14  # beyond it the I of X + I is lost in rounding


class Channels:
    """A batch of channels, read a tile at a time. `shape` is that of a value for each symbol."""

    def __init__(self, taps: ArrayLike, noise_var: ArrayLike, guard: bool, branches: int) -> None:
        guard = _checks.flag("guard", guard)
        branches = _checks.integer("branches", branches, 1)
        gains, variance = checked_channel(taps, noise_var)
        self.length: int = gains.shape[-1]
        if branches == 1:
            gains, variance = gains[..., None, :], variance[..., None]
        elif variance.shape[-1:] not in ((), (1,), (branches,)):
            raise ValueError(
                f"taps must broadcast to (..., {branches}, L) with branches={branches}, "
                f"got shape {np.shape(taps)}"
            )
        outer = variance.shape[:-1]
        rows = outer[-1] if outer else 1
        self.fixed = rows == 1
        self.symbols: int = 1 if self.fixed else rows - guard * (self.length - 1)
        if self.symbols < 1:
            raise ValueError(
                f"taps must have one row (a fixed channel) or one for each sample of at least "
                f"one symbol, got {rows} rows of {self.length} taps with guard={guard}"
            )
        self.shape: tuple[int, ...] = (*outer[:-1], self.symbols) if outer else ()
        self.frames = math.prod(outer[:-1])
        full = (*(outer[:-1] or (1,)), rows, branches)
        self._variance = np.broadcast_to(variance, full)
        self._gains = np.broadcast_to(gains, (*full, self.length))

    def tiles(self, window: int) -> Iterator[tuple[slice, slice, Array]]:
        """Yield (frames, symbols, band), with band[d, k, frame] = G[k - d, k].

        The band goes on past the symbols for as far as `window` and its leakage reach.
        """
        reach = window + self.length - 2
        size = max(1, _TILE // self.length**2)
        span = min(self.symbols, max(size, 4 * reach))
        group = max(1, size // span)
        for first in range(0, self.frames, group):
            frames = slice(first, min(first + group, self.frames))
            for start in range(0, self.symbols, span):
                stop = min(start + span, self.symbols)
                band = self._band(frames, start, min(stop + reach, self.symbols))
                yield frames, slice(start, stop), band

    def _band(self, frames: slice, start: int, stop: int) -> Array:
        length, count = self.length, stop - start
        batch = np.unravel_index(np.arange(frames.start, frames.stop), self._gains.shape[:-3])
        index: tuple[Any, ...] = (*batch, slice(start, stop + length - 1))
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            white = (self._gains[index] / np.sqrt(self._variance[index])[..., None]).T
            # columns[l, branch, k, frame] is the gain from symbol k to sample k + l.
            columns = np.zeros((length, white.shape[1], count, white.shape[3]), np.complex128)
            for lag in range(length):
                part = white[lag] if self.fixed else white[lag, :, lag : lag + count]
                columns[lag, :, : part.shape[1]] = part
            conjugate = columns.conj()
            band = np.zeros((length, *columns.shape[2:]), np.complex128)
            for d in range(length if self.fixed else min(length, count)):
                shift = 0 if self.fixed else d
                products = conjugate[d:, :, : count - shift] * columns[: length - d, :, shift:]
                band[d, shift:] = products.sum(axis=(0, 1))
        if not np.all(band[0].real <= _MAX_SNR):
            raise ValueError(
                f"noise_var must be at least {1 / _MAX_SNR:g} of the energy of taps, "
                f"got a symbol with an SNR of {band[0].real.max():.3g}"
            )
        return band


def growing_windows(
    band: Array, fixed: bool, leakage: bool
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Yield, for windows of 1, 2, 3, ... symbols, gamma_k and the SINR, each (symbols, frames).

    Without `leakage` the two are the same.
    """
    length, count = band.shape[:2]
    memory = length - 1
    # A fixed channel has one k, which stands for its neighbours too.
    here, ahead = (slice(None),) * 2 if fixed else (slice(None, -1), slice(1, None))
    # removed[a, b, k], for a <= b, is what elimination has taken from G[k - b, k - a].
    removed = np.zeros((length, *band.shape), np.complex128)
    # leaks[a, j, k] is what row k - a holds of the j-th symbol past the window.
    leaks = np.zeros((length, memory * leakage, *band.shape[1:]), np.complex128)
    for j in range(leaks.shape[1]):
        shift = 0 if fixed else min(j + 1, count)
        leaks[: memory - j, j, : count - shift] = band[j + 1 :, shift:]
    while True:
        column = band - removed[0]
        gamma = np.maximum(column[0].real, 0)
        if leakage:
            power = (leaks[0].real ** 2 + leaks[0].imag ** 2).sum(axis=0)
            yield gamma, gamma * (gamma / np.maximum(gamma + power, np.finfo(float).tiny))
        else:
            yield gamma, gamma
        column = column[:, ahead]
        factors = column * (1 / (1 + gamma[ahead]))
        conjugate = column.conj()
        pivot_row = leaks[0, :, ahead].copy()
        for a in range(1, length):
            update = factors[a:] * conjugate[a]
            np.add(removed[a, a:, ahead], update, out=removed[a - 1, a - 1 : -1, here])
            if leakage:
                np.subtract(leaks[a, :, ahead], factors[a] * pivot_row, out=leaks[a - 1, :, here])
