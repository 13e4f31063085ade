"""The linear model of one pilot layout: its usable samples, its basis and its pseudo-inverse."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dfbe._checks import Array, FloatArray
from dfbe.estimate._basis import candidates

_MAX_ENTRIES = 1 << 23
_MAX_CACHED_ENTRIES = 1 << 19
# Error power, over that of as many uncorrelated pilots spread evenly through the frame.
_WANTED_PENALTY = 10
_WORST_PENALTY = 100
_SINGULAR_PENALTY = 1e10


class Model(NamedTuple):
    length: int
    doppler: float
    basis_size: int | None
    guard: bool


class Design(NamedTuple):
    """``samples[rows] = matrix @ c + noise``, where ``taps = basis @ c.reshape(Q, L)``."""

    rows: Array
    basis: FloatArray
    matrix: Array
    inverse: Array


def design_for(known: Array, model: Model) -> Design:
    """Return the design of one frame's complex128 `known`, from a cache unless it is large."""
    n = len(known) + model.length
    size = model.basis_size or 2 * model.doppler * n + 4
    rows = int(np.count_nonzero(~np.isnan(known))) + model.length
    if max(n, rows * model.length) * size > _MAX_CACHED_ENTRIES:
        return _design(known, model)
    return _cached_design(known.tobytes(), model)


@functools.lru_cache(maxsize=8)
def _cached_design(known: bytes, model: Model) -> Design:
    return _design(np.frombuffer(known, np.complex128), model)


def _design(known: Array, model: Model) -> Design:
    length = model.length
    zeros = np.zeros(length - 1)
    padded = np.concatenate([zeros, known, zeros[: model.guard * len(zeros)]])
    n = len(padded) - len(zeros)
    gaps = np.append(0, np.cumsum(np.isnan(padded)))
    rows = np.flatnonzero(gaps[length:] == gaps[:n])
    _require_rows(len(rows), length, model.basis_size or 1)
    _require_room(len(rows), length)
    pilots = sliding_window_view(padded, length)[rows, ::-1]

    design, penalty = _solved(rows, np.broadcast_to(1.0, (n, 1)), pilots)
    if penalty > _SINGULAR_PENALTY:
        raise ValueError(
            f"known must tell {length} taps apart, but shifts of its pilots are linearly "
            "dependent: use pilots with a low autocorrelation (Barker, Zadoff-Chu or random) "
            "or a smaller channel_length"
        )
    if model.doppler == 0:
        return design

    basis, sizes = candidates(n, model.doppler, model.basis_size)
    _require_rows(len(rows), length, sizes[-1])
    constant_penalty = penalty
    for size in sizes:
        if size * length < len(rows):
            _require_room(len(rows), size * length)
            design, penalty = _solved(rows, basis[:, :size].copy(), pilots)
            allowed = _WORST_PENALTY if size == sizes[-1] else _WANTED_PENALTY
            if penalty <= allowed * constant_penalty:
                return design
    gap = int(np.diff(rows, prepend=-1, append=n).max()) - 1
    raise ValueError(
        f"known must have pilots spread through the frame to follow doppler={model.doppler:g} "
        f"with {sizes[-1]} basis functions, but they do not observe them all (the longest gap is "
        f"{gap} of {n} samples): use {sizes[-1]} or more evenly spaced runs of at least "
        f"{2 * length} pilots with a low autocorrelation, or lower doppler or basis_size"
    )


def _solved(rows: Array, basis: FloatArray, pilots: Array) -> tuple[Design, float]:
    """Return a design and its penalty, which is infinite if it has no inverse."""
    matrix = (basis[rows, :, None] * pilots[:, None, :]).reshape(len(rows), -1)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    if values[-1] <= 1e-12 * values[0]:
        return Design(rows, basis, matrix, matrix.T), math.inf
    inverse = (right.conj().T / values) @ left.conj().T
    energy = np.sum(np.abs(pilots / values[0]) ** 2) / pilots.shape[1]
    return Design(rows, basis, matrix, inverse), float(energy * np.mean((values[0] / values) ** 2))


def _require_rows(rows: int, length: int, size: int) -> None:
    if rows <= length * size:
        unknowns = f"{length} taps" + f" times {size} basis functions" * (size > 1)
        raise ValueError(
            f"known must cover at least {length * size + 1} samples to estimate {unknowns} and "
            f"the noise, got {rows} (a sample counts if all {length} of its symbols are known): "
            f"add pilots in runs longer than {length}, or lower channel_length"
            + ", doppler or basis_size"
            * (size > 1)
        )


def _require_room(rows: int, unknowns: int) -> None:
    if rows * unknowns > _MAX_ENTRIES:
        raise ValueError(
            f"known covers {rows} samples, but {unknowns} unknowns allow at most "
            f"{_MAX_ENTRIES // unknowns}: estimate the frame in shorter pieces, or set some of "
            "known to NaN"
        )
