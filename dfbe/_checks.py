"""Argument checks. Each error names the argument, what came and what is needed."""

from __future__ import annotations

import math
import operator
from collections.abc import Collection
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
FloatArray: TypeAlias = NDArray[np.float64]
# Quoted so that importing dfbe does not import numpy.random.
Seed: TypeAlias = "int | np.random.SeedSequence | np.random.Generator | None"

_SLICE = 1 << 16  # samples checked at a time, so that a memory-mapped file is never copied whole


def numbers(name: str, value: ArrayLike, *, real: bool = False) -> NDArray[Any]:
    """Return `value` as an array of numbers, without copying or converting it."""
    if type(value) is np.ndarray:
        array = value
    elif getattr(value, "mask", None) is not None and np.ma.is_masked(value):
        raise ValueError(f"{name} must have no masked values: fill them in first")
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in ("biuf" if real else "biufc"):
        got = f"{value!r:.60}" if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must hold {'real ' if real else ''}numbers, got {got}")
    return array


def reals(name: str, value: ArrayLike) -> FloatArray:
    """Return `value` as a new float64 array."""
    array = numbers(name, value)
    if array.dtype.kind in "bc":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    return array.astype(np.float64)


def scalar(name: str, value: float) -> FloatArray:
    """Return `value` as one real number, in an array for `require`."""
    array = reals(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be one number, got an array of shape {array.shape}")
    return array


def number(name: str, value: float, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as one finite number from `low` to `high`."""
    array = scalar(name, value)
    require(name, array, math.isfinite(array), "finite")
    needed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    require(name, array, low <= array <= high, needed)
    return float(array)


def hertz(name: str, value: float) -> float:
    """Return `value` as one positive rate or frequency."""
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be above 0, in hertz, got {result:g}")
    return result


def frequency(name: str, value: float, least: float) -> float:
    """Return `value` as one frequency between `least` and half the sample rate."""
    array = scalar(name, value)
    require(name, array, (array >= least) & (array <= 0.5), f"{least} to 0.5 cycles per sample")
    return float(array)


def cycles_per_symbol(name: str, value: float, most: float) -> float:
    array = scalar(name, value)
    needed = f"from 0 to {most} cycles per symbol (hertz over the symbol rate)"
    require(name, array, (array >= 0) & (array <= most), needed)
    return float(array)


def samples_per_symbol(value: Any) -> float:
    """Return `sps`, which is 1 or any real number from 1.5 to 64."""
    needed = "sps must be 1, or from 1.5 to 64: the sample rate over the symbol rate"
    array = np.asarray(value if isinstance(value, np.ndarray | np.generic) else None)
    is_real = isinstance(value, Real) or (not array.ndim and array.dtype.kind in "iuf")
    if isinstance(value, bool) or not is_real:
        raise TypeError(f"{needed}, as one real number, got {value!r:.60}")
    if value == 1 or 1.5 <= value <= 64:
        return float(value)
    advice = ""
    if 1 < value < 1.5:
        advice = ". Record at a higher rate, or resample to 2 samples a symbol first"
    elif 64 < value < math.inf:
        advice = ". Filter and decimate the samples first, as scipy.signal.resample_poly does"
    elif 0 < value < 1:
        advice = ". If the ratio is upside down, give 1 over it"
    raise ValueError(f"{needed}, got {value!s:.60}{advice}")


def element_error(name: str, array: NDArray[Any], bad: ArrayLike, needed: str) -> ValueError:
    """Describe the first element of `array` that is `bad`."""
    index = np.unravel_index(np.argmax(bad), array.shape)
    value = array[index]
    if not np.isfinite(value):
        value = value.imag if np.isfinite(value.real) else value.real
    where = str([int(i) for i in index]) if index else ""
    return ValueError(f"{name}{where} is {value}, but must be {needed}")


def require(name: str, array: NDArray[Any], valid: ArrayLike, needed: str) -> None:
    """Raise a ValueError unless every element of `array` is `valid`."""
    if not np.all(valid):
        raise element_error(name, array, np.logical_not(valid), needed)


def samples(name: str, value: ArrayLike, branches: int) -> Array:
    """Return a stream's finite samples as a view of shape (n, branches)."""
    array = numbers(name, value)
    flat = array.ndim == 1 and (branches == 1 or not len(array))
    if not flat and array.shape[1:] != (branches,):
        needed = "(n,)" if branches == 1 else f"(n, {branches})"
        raise ValueError(
            f"{name} must have shape {needed} for branches={branches}, got {array.shape}"
        )
    for i in range(0, len(array), _SLICE):
        if not np.isfinite(array[i : i + _SLICE]).all():
            require(name, array, np.isfinite(array), "finite")
    return array.reshape(-1, branches) if flat else array


def all_finite(array: ComplexArray) -> bool:
    """Test a contiguous complex array through its real view, which NumPy vectorizes."""
    return bool(np.isfinite(array.reshape(-1).view(array.real.dtype)).all())


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Tell whether `shape` broadcasts to `target` without enlarging it."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(have in (1, want) for have, want in pairs)


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    if isinstance(value, (bool, np.bool_)) or not hasattr(type(value), "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r:.60}")
    number = operator.index(value)
    if number < low or (high is not None and number > high):
        needed = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {needed}, got {number}")
    return number


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (int, np.bool_)) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def choice(name: str, value: Any, valid: Collection[str]) -> str:
    """Return the one of `valid` that `value` spells, in any letter case."""
    key = value.lower().replace("_", "-") if isinstance(value, str) else None
    if key is None or key not in valid:
        error = TypeError if key is None else ValueError
        raise error(f"{name} must be one of {', '.join(map(repr, valid))}, got {value!r:.60}")
    return key


def complex_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    try:
        result: np.dtype[Any] | None = None if dtype is None else np.dtype(dtype)
    except TypeError:
        result = None
    if result is None or result.char not in "FD":
        error = TypeError if result is None else ValueError
        raise error(f"dtype must be complex64 or complex128, got {dtype!r:.60}")
    return np.dtype(result.char)


def tap_powers(profile: ArrayLike, most: int) -> FloatArray:
    """Return the powers that `profile` lists, or that many (up to `most`) equal ones."""
    if isinstance(profile, int | np.integer):
        length = integer("profile (the number of taps)", profile, 1, most)
        return np.full(length, 1 / length)
    powers = reals("profile", profile)
    if powers.ndim != 1 or powers.size == 0:
        got = f"shape {powers.shape}" if powers.ndim else repr(profile)
        raise ValueError(
            f"profile must be an integer number of taps or a list of tap powers, got {got}"
        )
    valid = np.isfinite(powers) & (powers >= 0)
    require("profile", powers, valid, "finite, non-negative powers (linear, not dB)")
    return powers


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


def state_version(name: str, state: dict[str, Any], newest: int) -> None:
    """Refuse a pickle from a later release."""
    if state["version"] > newest:
        raise ValueError(
            f"this {name} was pickled by a newer dfbe (state version {state['version']}, "
            f"and this one reads up to {newest}): upgrade dfbe to load it"
        )
