"""Argument checks shared by the channel models."""

from __future__ import annotations

import operator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
FloatArray: TypeAlias = NDArray[np.float64]
# Quoted so that importing dfbe does not import numpy.random.
Seed: TypeAlias = "int | np.random.SeedSequence | np.random.Generator | None"


def count(name: str, value: Any, least: int) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return operator.index(value)


def numbers(name: str, value: ArrayLike) -> NDArray[Any]:
    """Return `value` as an array of real or complex numbers."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        got = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must hold numbers, got {got}")
    return array


def reals(name: str, value: ArrayLike) -> FloatArray:
    """Return `value` as a new float64 array."""
    array = numbers(name, value)
    if array.dtype.kind in "bc":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    return array.astype(np.float64)


def frequency(name: str, value: float, least: float) -> float:
    """Return `value` as one frequency between `least` and half the sample rate."""
    array = reals(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be one number, got an array of shape {array.shape}")
    require(name, array, (array >= least) & (array <= 0.5), f"{least} to 0.5 cycles per sample")
    return float(array)


def require(name: str, array: NDArray[Any], valid: ArrayLike, needed: str) -> None:
    """Raise a ValueError naming the first element of `array` that is not `valid`."""
    if not np.all(valid):
        index = np.unravel_index(np.argmin(valid), array.shape)
        where = f" at index {[int(i) for i in index]}" if index else ""
        raise ValueError(f"{name} must be {needed}, got {array[index]}{where}")


def all_finite(array: ComplexArray) -> bool:
    """Test a contiguous complex array through its real view, which NumPy vectorizes."""
    return bool(np.isfinite(array.reshape(-1).view(array.real.dtype)).all())


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Tell whether `shape` broadcasts to `target` without enlarging it."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(have in (1, want) for have, want in pairs)


def complex_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """Return `dtype` if it is one of the two supported ones."""
    try:
        result: np.dtype[Any] = np.dtype(dtype)
    except TypeError:
        raise TypeError(f"dtype must be complex64 or complex128, got {dtype!r}") from None
    if result not in (np.dtype(np.complex64), np.dtype(np.complex128)):
        raise ValueError(f"dtype must be complex64 or complex128, got {result}")
    return result


def precision_of(array: NDArray[Any]) -> np.dtype[Any]:
    """Return complex64 for a single-precision array and complex128 for any other."""
    return np.dtype(np.complex64 if array.dtype.char in "efF" else np.complex128)


def generator(rng: Seed) -> np.random.Generator:
    """Return the Generator that `rng` is or seeds."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"rng must be a non-negative integer seed, a numpy Generator or None, got {rng!r}"
        ) from None
