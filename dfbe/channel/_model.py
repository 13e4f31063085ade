"""The checked arguments of a fading channel, and how its paths' gains become taps."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dfbe import _checks
from dfbe._checks import ComplexArray, FloatArray
from dfbe.channel._profile import Profile
from dfbe.channel._spectra import find_spectrum

_MAX_ROW = 1 << 24  # taps of one sample, over all branches
_MAX_SIZE = 1 << 34  # taps returned by one call
ALWAYS_FITS = _MAX_SIZE // _MAX_ROW  # so short blocks, where overhead shows, skip the size check


class Model:
    """Checked fading parameters, with antennas and paths flattened into one axis of columns.

    Without a `Profile`, each path is one tap.
    """

    def __init__(
        self,
        profile: ArrayLike | Profile,
        doppler: float | None,
        spectrum: str | None,
        k_factor: ArrayLike,
        los_doppler: float,
        branches: int | None,
        dtype: DTypeLike,
    ) -> None:
        self.dtype = _checks.complex_dtype(dtype)
        self.responses: ComplexArray | None = None
        self.fixed: FloatArray | None = None
        if isinstance(profile, str):
            profile = Profile(profile)
        if isinstance(profile, Profile):
            self.responses = profile.responses.astype(self.dtype)
            powers, length, sps = np.ones(len(self.responses)), profile.length, profile.sps
            self.fixed = profile.taps
            doppler = profile.doppler if doppler is None else doppler
            spectrum = profile.spectrum if spectrum is None else spectrum
        else:
            powers = _checks.tap_powers(profile, _MAX_ROW)
            length, sps = len(powers), 1
        if doppler is None:
            raise TypeError(
                "doppler must be given in cycles per symbol, as this profile has none of its own, "
                "got None: max_doppler gives it for a speed, and 0 is a fixed random channel"
            )
        factors = _k_factors(k_factor, len(powers), "taps" if self.responses is None else "paths")
        branches = _checks.integer(
            "branches", sps if branches is None else branches, 1, _MAX_ROW // length
        )
        if branches % sps:
            raise ValueError(
                f"branches must be the profile's sps={sps} times the number of antennas, "
                f"got {branches}"
            )
        self.doppler = _checks.frequency("doppler", doppler, 0)
        self.los_doppler = _checks.frequency("los_doppler", los_doppler, -0.5)
        self.spectrum = find_spectrum("jakes" if spectrum is None else spectrum)
        self.row_shape = (branches, length) if branches > 1 else (length,)
        self._antennas = branches // sps
        if self.fixed is not None:
            moving = {"doppler": doppler, "k_factor": factors.max(), "los_doppler": los_doppler}
            for name, value in moving.items():
                if value:
                    raise ValueError(f"{name} must be 0 for a static profile, got {value}")
            self.fixed = np.repeat(self.fixed.reshape(sps, length), self._antennas, axis=0)
        scattered_share = 1 / (1 + factors)
        self.scattered = np.tile(np.sqrt(powers * scattered_share), self._antennas)
        self._direct = np.tile(np.sqrt(powers * (1 - scattered_share)), self._antennas)
        self._direct_columns = np.flatnonzero(self._direct)

    def shape(self, *rows: int) -> tuple[int, ...]:
        """Return the shape of the taps for `rows`, which is (n,) or (frames, n)."""
        shape = (*rows, *self.row_shape)
        if math.prod(shape) > _MAX_SIZE or max(rows) > _MAX_SIZE:
            raise ValueError(
                f"{'n' if len(rows) == 1 else 'frames and n'} must give at most {_MAX_SIZE} taps "
                f"in one call, got shape {shape}: draw them in pieces"
            )
        return shape

    def mix(self, gains: ComplexArray) -> ComplexArray:
        """Turn the paths' `gains` (..., columns) into taps, to be reshaped to `shape`."""
        if self.responses is None:
            return gains
        paths, length = len(self.responses), self.row_shape[-1]
        taps: ComplexArray = gains.reshape(-1, paths) @ self.responses.reshape(paths, -1)
        return taps.reshape(-1, self._antennas, taps.shape[1] // length, length).swapaxes(1, 2)

    def draw_line_of_sight(self, frames: int, rng: np.random.Generator) -> ComplexArray:
        """Return the gain at sample 0 of each line of sight, in each frame."""
        turns = rng.random((frames, len(self._direct_columns)))
        return np.asarray(self._direct[self._direct_columns] * np.exp(2j * np.pi * turns))

    def add_line_of_sight(self, taps: ComplexArray, gains: ComplexArray, start: int) -> None:
        """Add the lines of sight to `taps` (frames, n, columns), which begin at sample `start`."""
        if not gains.size:
            return
        time = np.arange(start, start + taps.shape[1]) if self.los_doppler else np.zeros(1)
        rotation = np.exp(2j * np.pi * (self.los_doppler * time % 1))
        for column, gain in zip(self._direct_columns, gains.T[:, :, None], strict=True):
            # Real products: NumPy's complex ones may round differently with the block length.
            taps.real[..., column] += gain.real * rotation.real - gain.imag * rotation.imag
            taps.imag[..., column] += gain.real * rotation.imag + gain.imag * rotation.real


def _k_factors(k_factor: ArrayLike, length: int, what: str) -> FloatArray:
    factors = _checks.reals("k_factor", k_factor)
    _checks.require("k_factor", factors, factors >= 0, "non-negative (linear, not dB)")
    if factors.ndim == 0:
        return np.append(factors, np.zeros(length - 1))
    if factors.shape != (length,):
        raise ValueError(
            f"k_factor must be one number or one for each of the {length} {what}, "
            f"got shape {factors.shape}"
        )
    return factors
