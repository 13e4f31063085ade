"""The SciPy baseline: a block LMMSE equalizer for QPSK, in complex64 throughout.

It computes s = H^H (H H^H + noise_var I)^-1 r with one banded Cholesky solve for each block. In
this form the symbols that reach in from before a block are treated as unknown, as they should be.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

MARGIN = 6  # channel lengths solved on each side of a block and dropped, to hide its edges


def lmmse(samples: NDArray[Any], taps: NDArray[Any], noise_var: float) -> NDArray[Any]:
    """Estimate n symbols of unit energy from `samples` (n,) and `taps` (n, L), with n >= L."""
    n, length = taps.shape
    paths = np.ascontiguousarray(taps.T)
    conjugates = paths.conj()

    # band[-1 - d, i] = (H H^H)[i - d, i], in the column order that LAPACK takes without a copy.
    # OpenBLAS solves this upper form faster than the lower one.
    band = np.zeros((length, n), np.complex64, order="F")
    for d in range(length):
        diagonal = conjugates[d, d:] * paths[0, : n - d]
        for lag in range(1, length - d):
            diagonal += conjugates[lag + d, d:] * paths[lag, : n - d]
        if d == 0:
            diagonal += np.float32(noise_var)
        band[-1 - d, d:] = diagonal

    conjugates *= solveh_banded(band, samples, overwrite_ab=True, check_finite=False)
    estimates: NDArray[Any] = conjugates[0]
    for lag in range(1, length):
        estimates[:-lag] += conjugates[lag, lag:]
    return estimates


def equalize_qpsk(
    samples: NDArray[Any], taps: NDArray[Any], noise_var: float, block_size: int
) -> Iterator[NDArray[Any]]:
    """Yield the decided symbols block by block. The margins are views, so buffering is free."""
    margin = MARGIN * taps.shape[1]
    for start in range(0, len(samples), block_size):
        span = slice(max(start - margin, 0), start + block_size + margin)
        estimates = lmmse(samples[span], taps[span], noise_var)[start - span.start :][:block_size]
        yield np.copysign(np.float32(0.5**0.5), estimates.view(np.float32)).view(np.complex64)
