"""Constellations: their points, bit labels, hard decisions and bit likelihoods."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dfbe import _checks

_MAX_POINTS = 4096
_STATE_VERSION = 1
_MAX_LLR = 1e30  # finite in float32 too, with room to add many of them
_TILE = 1 << 16  # distances held at a time

_VALID_NAMES = (
    "'bpsk', 'qpsk', 'Npsk' or 'Npam' with N = 2, 4, 8, ..., 4096, "
    "or 'Nqam' with N = 4, 16, 64, 256, 1024 or 4096"
)


class Constellation:
    """A set of complex points, of which point i carries the bits of i, most significant first.

    Parameters
    ----------
    name_or_points
        A name, an array of points or another `Constellation`.

        The names are ``"bpsk"``, ``"qpsk"``, ``"Npsk"``, ``"Npam"`` and square ``"Nqam"``, with N
        a power of two up to 4096, in any letter case and spellings such as ``"QAM-16"``. They
        have unit mean energy and Gray labels. BPSK is [+1, -1], QPSK (also ``"4psk"``) and QAM
        follow 3GPP TS 38.211, PAM is labelled like one axis of QAM, and larger PSK runs
        anticlockwise from +1.

        Points are 2 to 4096 distinct finite numbers, and are never rescaled. They carry bits only
        if their count is a power of two.

    Examples
    --------
    >>> qam = Constellation("16qam")
    >>> len(qam), qam.bits_per_symbol
    (16, 4)
    >>> qam.demodulate(qam.modulate([0, 1, 1, 0]) + 0.1).tolist()
    [0, 1, 1, 0]
    """

    __slots__ = ("_name", "_points")

    _name: str | None
    _points: NDArray[np.complex128]

    def __init__(self, name_or_points: str | ArrayLike | Constellation) -> None:
        if isinstance(name_or_points, Constellation):
            self._name, self._points = name_or_points._name, name_or_points._points
        elif isinstance(name_or_points, str):
            self._name, self._points = _named(name_or_points)
        else:
            self._name, self._points = None, _checked_points(name_or_points)

    @property
    def points(self) -> NDArray[np.complex128]:
        """The points in label order, read-only."""
        return self._points

    @property
    def bits_per_symbol(self) -> int:
        """The base-2 logarithm of the number of points; a ValueError if that is not whole."""
        size = len(self._points)
        if size & (size - 1):
            raise ValueError(
                f"constellation must have a power of two of points to carry bits, got {size}"
            )
        return size.bit_length() - 1

    def modulate(self, bits: ArrayLike) -> NDArray[np.complex128]:
        """Map `bits` of shape (..., N * bits_per_symbol) to symbols of shape (..., N).

        Examples
        --------
        >>> Constellation("bpsk").modulate([0, 1, 1]).real.tolist()
        [1.0, -1.0, -1.0]
        """
        width = self.bits_per_symbol
        array = np.atleast_1d(_checks.numbers("bits", bits, real=True))
        if array.shape[-1] % width:
            raise ValueError(
                f"bits must have a multiple of {width} along the last axis, got shape {array.shape}"
            )
        ones = array == 1
        _checks.require("bits", array, ones | (array == 0), "0 or 1")
        labels = ones[..., ::width].astype(np.uint16)
        for position in range(1, width):
            labels += labels
            labels += ones[..., position::width]
        return np.asarray(self._points.take(labels))

    def demodulate(self, values: ArrayLike) -> NDArray[np.uint8]:
        """Return the bits of the point nearest to each value.

        `values` of shape (..., N) give bits of shape (..., N * bits_per_symbol).
        """
        width = self.bits_per_symbol
        array = _checked_values(values)
        labels = np.empty(array.size, np.intp)
        for tile, distances, _ in self._distances(array.reshape(-1)):
            labels[tile] = distances.argmin(axis=0)
        bits = _label_bits(width).take(labels, axis=0)
        return bits.reshape(*array.shape[:-1], array.shape[-1] * width)

    def llr(self, values: ArrayLike, noise_var: ArrayLike) -> NDArray[np.float64]:
        """Return ln P(bit = 0) / P(bit = 1) for equally likely points in complex Gaussian noise.

        For each value y and bit, with no max-log approximation::

            ln sum over s with bit 0 of exp(-|y - s|**2 / noise_var) - (the same for bit 1)

        `noise_var` is E|noise|**2, a number or an array that broadcasts against `values`. It may
        be 0, since results are limited to +-1e30, or inf, which gives 0. The result is shaped
        like that of `demodulate`.

        Examples
        --------
        >>> Constellation("bpsk").llr([0.5, -1.0], 0.25).tolist()
        [8.0, -16.0]
        """
        width = self.bits_per_symbol
        array = _checked_values(values)
        variance = _checked_noise_var(noise_var, array.shape).reshape(-1)
        out = np.empty((array.size, width))
        for tile, distances, scale in self._distances(array.reshape(-1)):
            with np.errstate(over="ignore", under="ignore", divide="ignore", invalid="ignore"):
                gain = scale / variance[tile]
                # fmax turns the NaN of 0 / 0 and inf / inf into 0.
                gain = np.minimum(np.fmax(gain, 0), 1e300)
                out[tile] = _bit_ratios((distances - distances.min(axis=0)) * gain, width).T
        np.clip(out, -_MAX_LLR, _MAX_LLR, out=out)
        return out.reshape(*array.shape[:-1], array.shape[-1] * width)

    def _distances(
        self, values: NDArray[Any]
    ) -> Iterator[tuple[slice, NDArray[np.float64], NDArray[np.float64]]]:
        """Yield (tile, d, scale), where scale[k] * d[i, k] is |values[tile][k] - points[i]|**2.

        The term that all points share is left out, since it would swamp their differences for a
        distant value. The scale keeps d near 1 whatever the units.
        """
        centre = self._points.mean()
        offsets = self._points - centre
        radius = np.abs(offsets).max()
        unit = offsets / radius
        weights = np.stack([-2 * unit.real, -2 * unit.imag, unit.real**2 + unit.imag**2], axis=1)
        step = _TILE // len(unit)
        for first in range(0, len(values), step):
            tile = slice(first, first + step)
            y = values[tile].astype(np.complex128) - centre
            reach = np.maximum(np.maximum(np.abs(y.real), np.abs(y.imag)), radius)
            with np.errstate(over="ignore", under="ignore"):
                terms = np.stack([y.real / reach, y.imag / reach, radius / reach])
                scale = reach * radius
            # Not a matrix product, whose fused multiply-adds would break exact ties.
            distances = weights[:, :1] * terms[0]
            distances += weights[:, 1:2] * terms[1]
            distances += weights[:, 2:] * terms[2]
            yield tile, distances, scale

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        if self._name is not None:
            return f"Constellation({self._name!r})"
        points = self._points if self._points.imag.any() else self._points.real
        if len(points) <= 16:
            return f"Constellation({points.tolist()})"
        return f"<Constellation of {len(points)} points>"

    def __eq__(self, other: object) -> bool:
        """Compare the points and their order. Names do not matter."""
        if not isinstance(other, Constellation):
            return NotImplemented
        return self._points is other._points or np.array_equal(self._points, other._points)

    def __hash__(self) -> int:
        return hash((self._points + 0.0).tobytes())  # adding zero turns -0.0 into 0.0

    def __getstate__(self) -> dict[str, Any]:
        # Plain numbers load under any NumPy version, which a pickled array does not.
        return {"version": _STATE_VERSION, "name": self._name, "points": self._points.tolist()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _checks.state_version("Constellation", state, _STATE_VERSION)
        self._name, self._points = state["name"], _checked_points(state["points"])


def _bit_ratios(costs: NDArray[np.float64], width: int) -> NDArray[np.float64]:
    """Turn -ln likelihoods (points, values) into log ratios (bits, values)."""
    ratios = np.empty((width, costs.shape[1]))
    for bit in range(width):
        # Each step sums the leading bit out, so all steps together touch each cost twice.
        halves = costs.reshape(2, -1, costs.shape[1])
        zero, one = _soft_minimum(halves, axis=1)
        ratios[bit] = one - zero
        if bit + 1 < width:
            costs = _soft_minimum(halves, axis=0)
    return ratios


def _soft_minimum(costs: NDArray[np.float64], axis: int) -> NDArray[np.float64]:
    """Return -ln sum exp(-costs) along `axis`, without underflow."""
    if costs.shape[axis] == 1:
        return costs.squeeze(axis)
    least = costs.min(axis=axis, keepdims=True)
    # Terms below the floor cannot change a sum that holds a 1, and exp is slow on them.
    total = np.exp(np.maximum(least - costs, -60)).sum(axis=axis)
    return np.asarray(least.squeeze(axis) - np.log(total), np.float64)


@functools.cache
def _label_bits(width: int) -> NDArray[np.uint8]:
    """Return the table whose row i holds the bits of i, most significant first."""
    return ((np.arange(1 << width)[:, None] >> np.arange(width)[::-1]) & 1).astype(np.uint8)


@functools.lru_cache(maxsize=256)
def _named(spelling: str) -> tuple[str, NDArray[np.complex128]]:
    """Return the usual spelling of a name, and its points."""
    text = re.sub(r"[\s_-]", "", spelling.lower())
    text = {"bpsk": "2psk", "qpsk": "4psk"}.get(text, text)
    match = re.fullmatch(r"([0-9]{0,4})(psk|qam|pam)([0-9]{0,4})", text)
    size = int(match[1] or match[3]) if match and bool(match[1]) != bool(match[3]) else 0
    width = size.bit_length() - 1
    known = 2 <= size <= _MAX_POINTS and size == 1 << width
    if not match or not known or (match[2] == "qam" and width % 2):
        raise ValueError(
            f"constellation must be an array of points or one of {_VALID_NAMES}, got {spelling!r}"
        )
    name = f"{size}{match[2]}"
    return {"2psk": "bpsk", "4psk": "qpsk"}.get(name, name), _family_points(match[2], width)


@functools.cache
def _family_points(family: str, width: int) -> NDArray[np.complex128]:
    size = 1 << width
    bits = _label_bits(width)
    if family == "psk" and width > 2:
        step = np.arange(size)
        ring = np.exp(2j * np.pi * step[: size // 4] / size)
        points = np.empty(size, np.complex128)
        # Turning one quadrant keeps the points on the axes exact.
        points[step ^ (step >> 1)] = np.concatenate([ring, 1j * ring, -ring, -1j * ring])
        return _frozen(points + 0.0)
    if family == "pam" or width == 1:
        return _frozen(_gray_levels(bits) / np.sqrt((size**2 - 1) / 3))
    grid = _gray_levels(bits[:, 0::2]) + 1j * _gray_levels(bits[:, 1::2])
    return _frozen(grid / np.sqrt(2 * (size - 1) / 3))


def _gray_levels(bits: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Map rows of bits to odd integers: for three, (1 - 2a) (4 - (1 - 2b) (2 - (1 - 2c)))."""
    levels = np.zeros(len(bits))
    for depth, column in enumerate(bits.T[::-1]):
        levels[:] = (1 - 2.0 * column) * (2**depth - levels)
    return levels


def _frozen(points: NDArray[Any]) -> NDArray[np.complex128]:
    """Copy `points` into immutable memory, so that sharing them is safe."""
    return np.frombuffer(points.astype(np.complex128).tobytes(), np.complex128)


def _checked_points(points: ArrayLike) -> NDArray[np.complex128]:
    try:
        array = _checks.numbers("constellation points", points)
    except TypeError:
        raise TypeError(
            "constellation must be a name such as 'qpsk', an array of numbers or a Constellation, "
            f"got {points!r:.60}"
        ) from None
    if array.ndim != 1 or not 2 <= array.size <= _MAX_POINTS:
        raise ValueError(
            f"constellation must be a name or a 1-D array of 2 to {_MAX_POINTS} points, "
            f"got shape {array.shape}"
        )
    result = _frozen(array)
    _checks.require("constellation points", result, np.isfinite(result), "finite")
    is_first = np.zeros(len(result), bool)
    is_first[np.unique(result, return_index=True)[1]] = True
    _checks.require("constellation points", result, is_first, "distinct")
    return result


def _checked_values(values: ArrayLike) -> NDArray[Any]:
    array = np.atleast_1d(_checks.numbers("values", values))
    _checks.require("values", array, np.isfinite(array), "finite")
    return array


def _checked_noise_var(noise_var: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    array = _checks.numbers("noise_var", noise_var, real=True)
    _checks.require("noise_var", array, array >= 0, "non-negative")
    try:
        return np.broadcast_to(np.abs(array.astype(np.float64)), shape)  # abs: -0.0 is 0
    except ValueError:
        raise ValueError(
            f"noise_var must broadcast to the values' shape {shape}, got shape {array.shape}"
        ) from None
