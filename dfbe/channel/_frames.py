"""Independent frames of correlated Gaussian processes.

A frame with covariance C is F g, where F F^T = C and g is white. A frame that spans few Doppler
cycles has a covariance of low numerical rank, so F has few columns and few numbers are drawn.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from dfbe._checks import ComplexArray, FloatArray
from dfbe.channel._spectra import Spectrum
from dfbe.channel._stream import GaussianStream

_TOLERANCE = 1e-9  # the most power that the factor leaves out of any sample
_MAX_FACTOR_SIZE = 1 << 20  # beyond this many elements a stream is the cheaper way
_STREAM_COLUMNS = 64  # processes streamed together, to bound the working memory


def gaussian_frames(
    frames: int,
    n: int,
    scales: FloatArray,
    doppler: float,
    spectrum: Spectrum,
    rng: np.random.Generator,
    dtype: np.dtype[Any],
) -> ComplexArray:
    """Draw an array (frames, n, len(scales)) whose column p has the RMS value scales[p]."""
    width = len(scales)
    out = np.empty((frames, n, width), dtype)
    if out.size == 0:
        return out
    if n * _rank_bound(n, doppler, spectrum) <= _MAX_FACTOR_SIZE:
        real = out.real.dtype
        factor = _covariance_factor(n, doppler, spectrum)
        white = rng.standard_normal((frames, factor.shape[1], 2 * width))
        white *= np.repeat(scales * np.sqrt(0.5), 2)
        np.matmul(factor.astype(real), white.astype(real, copy=False), out=out.view(real))
        return out
    step = max(1, _STREAM_COLUMNS // width)
    for first in range(0, frames, step):
        group = out[first : first + step]
        stream = GaussianStream(np.tile(scales, len(group)), doppler, spectrum, rng, dtype)
        group[...] = stream.read(n).reshape(n, len(group), width).swapaxes(0, 1)
    return out


def _rank_bound(n: int, doppler: float, spectrum: Spectrum) -> int:
    """Bound the rank by the time-bandwidth product, with room for the eigenvalues' decay."""
    return min(n, int(2.5 * spectrum.edge * doppler * n) + 24)


@functools.lru_cache(maxsize=8)
def _covariance_factor(n: int, doppler: float, spectrum: Spectrum) -> FloatArray:
    """Factor the Toeplitz covariance by pivoted Cholesky steps, without ever forming it."""
    time = np.arange(n)
    correlation = spectrum.autocorrelation(doppler * time.astype(np.float64))
    # Symmetry makes pivots tie. Rounding must not pick one, or a seed would not be portable.
    preference = np.linspace(1.0, 0.99, n)
    rows = np.empty((_rank_bound(n, doppler, spectrum), n))
    residual = np.ones(n)
    rank = 0
    while rank < len(rows) and residual.max() > _TOLERANCE:
        pivot = int(np.argmax(residual * preference))
        row = correlation[np.abs(time - pivot)] - rows[:rank, pivot] @ rows[:rank]
        rows[rank] = row / np.sqrt(residual[pivot])
        residual -= rows[rank] ** 2
        rank += 1
    factor = rows[:rank].T.copy()
    factor.flags.writeable = False
    return factor
