"""Endless correlated Gaussian processes in bounded memory.

The process is made at a low rate, 8 to 16 *knots* per cycle of its highest frequency. A segment
of knots is the inverse FFT of independent Gaussian bins. Segments overlap by half under a sine
window, whose squares sum to one, so the result is Gaussian with constant power and has no seams.
Polynomial interpolation between the knots then gives the samples.

Samples are computed in chunks anchored at absolute positions. How they are read therefore
changes neither the random numbers drawn nor the arithmetic.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfbe._checks import ComplexArray, FloatArray
from dfbe.channel._spectra import Spectrum

_SEGMENT = 8192  # knots per inverse FFT: at least 512 cycles of the highest frequency
_CHUNK = 4096  # samples computed at a time; a power of two, like the knot spacing
_POINTS = 8  # knots under the interpolating polynomial
_MAX_KNOT_FREQUENCY = 1 / 8  # keeps the interpolation error below -75 dB
_STATIC_DOPPLER = 1e-18  # no run is long enough to see a slower channel move


class GaussianStream:
    """Independent processes side by side, of which column p has the RMS value scales[p]."""

    def __init__(
        self,
        scales: FloatArray,
        doppler: float,
        spectrum: Spectrum,
        rng: np.random.Generator,
        dtype: np.dtype[Any],
    ) -> None:
        self._scales = scales * np.sqrt(0.5)  # of the real and imaginary parts
        self._rng = rng
        self._dtype = dtype
        self._unread: ComplexArray = np.empty((0, len(scales)), dtype)
        self._constant = self._white(1)[:, 0] if doppler < _STATIC_DOPPLER else None
        if self._constant is not None:
            return
        self._spacing = 1  # samples per knot
        while 2 * self._spacing * spectrum.edge * doppler <= _MAX_KNOT_FREQUENCY:
            self._spacing *= 2
        self._bins, self._amplitudes = _occupied_bins(doppler * self._spacing, spectrum)
        self._offset = 0  # samples already made of the current knot interval
        self._knots = self._unread
        self._overlap = self._segment()[_SEGMENT // 2 :]

    def read(self, n: int) -> ComplexArray:
        """Return the next `n` rows as a new array."""
        out = np.empty((n, len(self._scales)), self._dtype)
        if self._constant is not None:
            out[...] = self._constant
            return out
        done = 0
        while done < n:
            if not len(self._unread):
                self._unread = self._chunk()
            take = min(n - done, len(self._unread))
            out[done : done + take] = self._unread[:take]
            self._unread = self._unread[take:]
            done += take
        return out

    def _white(self, n: int) -> ComplexArray:
        parts = self._rng.standard_normal((len(self._scales), 2 * n))
        parts *= self._scales[:, None]
        return parts.view(np.complex128)

    def _segment(self) -> ComplexArray:
        bins = np.zeros((len(self._scales), _SEGMENT), np.complex128)
        bins[:, self._bins] = self._white(len(self._bins)) * self._amplitudes
        segment = np.fft.ifft(bins, norm="forward")
        segment *= _sine_window()
        return np.ascontiguousarray(segment.T, self._dtype)

    def _take_knots(self, n: int, advance: int) -> ComplexArray:
        while len(self._knots) < n:
            segment = self._segment()
            self._knots = np.concatenate([self._knots, self._overlap + segment[: _SEGMENT // 2]])
            self._overlap = segment[_SEGMENT // 2 :]
        knots = self._knots[:n]
        self._knots = self._knots[advance:]
        return knots

    def _chunk(self) -> ComplexArray:
        if self._spacing == 1:
            return self._take_knots(_CHUNK, _CHUNK)
        # A chunk is either a whole number of knot intervals or a part of one.
        real = self._unread.real.dtype
        weights = _lagrange_weights(self._offset, self._spacing, real)
        advance, self._offset = divmod(self._offset + _CHUNK, self._spacing)
        knots = self._take_knots(max(advance, 1) + _POINTS - 1, advance)
        windows = knots.view(real).take(_window_rows(len(knots)), axis=0)
        samples: ComplexArray = np.matmul(weights, windows).view(self._dtype)
        return samples.reshape(_CHUNK, -1)


@functools.cache
def _window_rows(knots: int) -> NDArray[np.intp]:
    """Index every run of _POINTS consecutive rows."""
    return np.arange(knots - _POINTS + 1)[:, None] + np.arange(_POINTS)


@functools.cache
def _sine_window() -> FloatArray:
    return np.asarray(np.sin(np.pi * (np.arange(_SEGMENT) + 0.5) / _SEGMENT), np.float64)


@functools.lru_cache(maxsize=8)
def _occupied_bins(doppler: float, spectrum: Spectrum) -> tuple[NDArray[np.intp], FloatArray]:
    """Return the FFT bins that hold power at `doppler` cycles per knot, and their RMS values."""
    lag = np.arange(_SEGMENT, dtype=np.float64)
    # The sine window's own autocorrelation is a taper that cannot make a power negative.
    angle = np.pi * lag / _SEGMENT
    taper = (1 - lag / _SEGMENT) * np.cos(angle) + np.sin(angle) / np.pi
    one_sided = np.fft.fft(spectrum.autocorrelation(doppler * lag) * taper)
    power = (2 * one_sided.real - 1) / _SEGMENT
    bins = np.flatnonzero(power > 1e-11)
    return bins, np.sqrt(power[bins])


@functools.lru_cache(maxsize=32)
def _lagrange_weights(offset: int, spacing: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Weigh _POINTS knots for a chunk's samples, from `offset` into their middle interval."""
    position = (offset + np.arange(min(spacing, _CHUNK))) / spacing
    powers = np.ones((_POINTS, len(position)))
    for degree in range(1, _POINTS):
        np.multiply(powers[degree - 1], position, out=powers[degree])
    return np.asarray(powers.T @ _knots_to_polynomial(), dtype)


@functools.cache
def _knots_to_polynomial() -> FloatArray:
    nodes = np.arange(_POINTS, dtype=np.float64) - (_POINTS // 2 - 1)
    return np.asarray(np.linalg.inv(np.vander(nodes, increasing=True)), np.float64)
