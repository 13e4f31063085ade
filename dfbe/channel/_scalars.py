"""Checks of single physical quantities."""

from __future__ import annotations

import math

from dfbe import _checks


def number(name: str, value: float, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as one finite number from `low` to `high`."""
    array = _checks.reals(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be one number, got an array of shape {array.shape}")
    _checks.require(name, array, math.isfinite(array), "finite")
    needed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    _checks.require(name, array, low <= array <= high, needed)
    return float(array)


def hertz(name: str, value: float) -> float:
    """Return `value` as one positive rate or frequency."""
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be above 0, in hertz, got {result:g}")
    return result
