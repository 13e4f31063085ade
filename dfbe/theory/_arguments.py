"""Checks of the arguments that several predictions share."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import Array, FloatArray

MAX_LENGTH = 256
MAX_WINDOW = 4096


def checked_window(window: int | None, length: int) -> int:
    return 2 * length if window is None else _checks.integer("window", window, 1, MAX_WINDOW)


def positive(name: str, value: ArrayLike) -> FloatArray:
    array = _checks.reals(name, value)
    _checks.require(name, array, np.isfinite(array) & (array > 0), "finite and above 0")
    return array


def positive_number(name: str, value: float) -> float:
    array = positive(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be one number, got an array of shape {array.shape}")
    return float(array)


def checked_channel(taps: ArrayLike, noise_var: ArrayLike) -> tuple[Array, FloatArray]:
    """Return views of shape (..., L) and (...), broadcast against each other."""
    gains = _checks.numbers("taps", taps)
    if gains.ndim == 0 or not 1 <= gains.shape[-1] <= MAX_LENGTH:
        raise ValueError(
            f"taps must have shape (..., L) with L from 1 to {MAX_LENGTH}, got shape {gains.shape}"
        )
    _checks.require("taps", gains, np.isfinite(gains), "finite")
    variance = positive("noise_var", noise_var)
    try:
        shape = np.broadcast_shapes(gains.shape[:-1], variance.shape)
    except ValueError:
        raise ValueError(
            f"noise_var must broadcast against {gains.shape[:-1]}, the shape of taps without "
            f"its last axis, got shape {variance.shape}"
        ) from None
    return np.broadcast_to(gains, (*shape, gains.shape[-1])), np.broadcast_to(variance, shape)
