"""Checking samples and moving their time axis, for the functions that imitate a radio."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import Array, ComplexArray


def time_last(samples: ArrayLike, axis: int) -> Array:
    signal = _checks.numbers("samples", samples)
    if signal.ndim == 0:
        raise ValueError("samples must have a time axis, got a single number")
    axis = _checks.integer("axis", axis, -signal.ndim, signal.ndim - 1)
    _checks.require("samples", signal, np.isfinite(signal), "finite")
    return np.moveaxis(signal, axis, -1)


def time_back(out: ComplexArray, axis: int) -> ComplexArray:
    out = np.ascontiguousarray(np.moveaxis(out, -1, axis))
    if not _checks.all_finite(out):
        raise ValueError(f"samples must still fit in {out.dtype} afterwards, got an overflow")
    return out
