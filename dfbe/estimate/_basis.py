"""The functions of time in which a tap is expanded: discrete prolate spheroidal sequences.

Of all bases of one size they hold the most of a signal whose spectrum is flat up to the Doppler
frequency. They are the eigenvectors of a tridiagonal matrix, which stays well conditioned even
as the Doppler frequency goes to 0, where they become polynomials.
"""

from __future__ import annotations

import math

import numpy as np

from dfbe._checks import FloatArray

MAX_SIZE = 256
_MAX_ENTRIES = 1 << 24
_SPARE = 8  # functions past the time-bandwidth product, more than any default size takes
_WANTED_MISS = 1e-3  # shares of a Jakes tap's power that lie outside the basis
_WORST_MISS = 2e-2


def candidates(n: int, doppler: float, size: int | None) -> tuple[FloatArray, range]:
    """Return a basis (n, Q) of unit mean square, and the sizes worth trying, largest first."""
    if doppler == 0:
        return np.broadcast_to(1.0, (n, 1)), range(1, 0, -1)
    most = size or min(n, math.ceil(2 * doppler * n) + _SPARE)
    if most > MAX_SIZE or n * most > _MAX_ENTRIES:
        raise ValueError(
            f"a frame of {n} samples with doppler={doppler:g} takes {most} basis functions, but "
            f"the limits are {MAX_SIZE} functions and {_MAX_ENTRIES} values: estimate it in "
            "shorter pieces"
        )
    basis = _prolate(n, doppler, most)
    if size:
        return basis, range(size, size - 1, -1)
    missed = 1 - np.cumsum(_jakes_shares(basis, doppler))[:-1]
    wanted, least = (1 + int(np.sum(missed > limit)) for limit in (_WANTED_MISS, _WORST_MISS))
    return basis, range(wanted, least - 1, -1)


def _prolate(n: int, doppler: float, size: int) -> FloatArray:
    from scipy import linalg

    if n == 1:
        return np.ones((1, 1))
    time = np.arange(n, dtype=np.float64)
    diagonal = ((n - 1) / 2 - time) ** 2 * math.cos(2 * math.pi * doppler)
    _, vectors = linalg.eigh_tridiagonal(
        diagonal, time[1:] * (n - time[1:]) / 2, select="i", select_range=(n - size, n - 1)
    )
    return np.asarray(vectors[:, ::-1] * math.sqrt(n))


def _jakes_shares(basis: FloatArray, doppler: float) -> list[float]:
    """Return the share of a Jakes tap's power that lies along each function."""
    from scipy import fft, special

    n = len(basis)
    padded = fft.next_fast_len(2 * n, real=True)
    correlation = 2 * special.j0(2 * math.pi * doppler * np.arange(n)) / n**2
    correlation[0] /= 2
    return [
        float(fft.irfft(np.abs(fft.rfft(function, padded)) ** 2, padded)[:n] @ correlation)
        for function in basis.T
    ]
