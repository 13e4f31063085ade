"""Rayleigh and Rician taps, as whole frames and as a stream."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dfbe import _checks
from dfbe._checks import ComplexArray, FloatArray, Seed
from dfbe.channel._frames import gaussian_frames
from dfbe.channel._spectra import find_spectrum
from dfbe.channel._stream import GaussianStream


def fading_taps(
    n: int,
    profile: ArrayLike,
    *,
    doppler: float,
    frames: int | None = None,
    spectrum: str = "jakes",
    k_factor: ArrayLike = 0.0,
    los_doppler: float = 0.0,
    branches: int = 1,
    dtype: DTypeLike = np.complex64,
    rng: Seed = None,
) -> ComplexArray:
    """Draw the taps of a fading channel for one frame, or for a batch of independent frames.

    A tap of mean power P and Rician factor K is::

        sqrt(P / (K + 1)) * (g[n] + sqrt(K) * exp(j * (2 pi * los_doppler * n + phase)))

    where g is a complex Gaussian process of unit power and the phase is uniform. Both are
    independent between taps, branches and frames. Frames are not normalized: they fade.

    Parameters
    ----------
    n
        Received samples in a frame. N symbols with a guard tail need N + L - 1.
    profile
        An integer L for that many equal taps of total power 1, or the mean power of each tap
        (linear, used as given).
    doppler
        In cycles per sample, 0 to 0.5: the largest shift for ``"jakes"``, and the frequency
        spread (two standard deviations) for ``"gaussian"``. 0 holds g fixed over a frame.
    frames
        The length of a leading batch axis, or None for no such axis.
    spectrum
        ``"jakes"`` gives g the autocorrelation J0(2 pi * doppler * lag), and ``"gaussian"``
        exp(-(pi * doppler * lag)**2 / 2).
    k_factor
        Line-of-sight power over scattered power, linear: 0 is Rayleigh and inf does not fade.
        One number applies to the first tap only. A sequence gives one for each tap.
    los_doppler
        The frequency of the line of sight, in cycles per sample.
    branches
        The number B of independently fading antennas.
    dtype
        complex64 or complex128.
    rng
        A seed or a `numpy.random.Generator`.

    Returns
    -------
    ndarray
        Shape (n, L), or (n, B, L) with more than one branch, after the axis of `frames`.

    Examples
    --------
    >>> fading_taps(132, 5, doppler=1e-4, frames=1000, rng=1).shape
    (1000, 132, 5)
    >>> fading_taps(100, [0.8, 0.2], doppler=0.01, k_factor=4, branches=3, rng=1).shape
    (100, 3, 2)
    """
    n = _checks.integer("n", n, 0)
    batch = () if frames is None else (_checks.integer("frames", frames, 0),)
    model = _Model(profile, doppler, spectrum, k_factor, los_doppler, branches, dtype)
    random = _checks.generator(rng)
    total = batch[0] if batch else 1
    taps = gaussian_frames(
        total, n, model.scattered, model.doppler, model.spectrum, random, model.dtype
    )
    model.add_line_of_sight(taps, model.draw_line_of_sight(total, random), start=0)
    return taps.reshape(*batch, n, *model.row_shape)


class Fading:
    """An endless fading channel that hands out its taps block by block.

    The model and the arguments are those of `fading_taps`. The taps are the same to the bit
    however they are cut into blocks, and memory does not grow. A Generator given as `rng` is
    drawn from only once, here, so it can go on to make the symbols and the noise.

    Examples
    --------
    >>> fading = Fading(5, doppler=1e-3, rng=1)
    >>> pieces = np.concatenate([fading.generate(19), fading.generate(81)])
    >>> np.array_equal(pieces, Fading(5, doppler=1e-3, rng=1).generate(100))
    True
    """

    def __init__(
        self,
        profile: ArrayLike,
        *,
        doppler: float,
        spectrum: str = "jakes",
        k_factor: ArrayLike = 0.0,
        los_doppler: float = 0.0,
        branches: int = 1,
        dtype: DTypeLike = np.complex64,
        rng: Seed = None,
    ) -> None:
        model = _Model(profile, doppler, spectrum, k_factor, los_doppler, branches, dtype)
        # Were the generator shared, the taps would depend on when others drew from it.
        own = np.random.default_rng(_checks.generator(rng).integers(1 << 63, size=4))
        self._model = model
        self._line_of_sight = model.draw_line_of_sight(1, own)
        self._stream = GaussianStream(
            model.scattered, model.doppler, model.spectrum, own, model.dtype
        )
        self._position = 0

    def generate(self, n: int) -> ComplexArray:
        """Return the taps of the next `n` samples: shape (n, L), or (n, B, L) with branches."""
        n = _checks.integer("n", n, 0)
        taps = self._stream.read(n)
        self._model.add_line_of_sight(taps[None], self._line_of_sight, self._position)
        self._position += n
        return taps.reshape(n, *self._model.row_shape)


class _Model:
    """Checked fading parameters, with branches and taps flattened into one axis of columns."""

    def __init__(
        self,
        profile: ArrayLike,
        doppler: float,
        spectrum: str,
        k_factor: ArrayLike,
        los_doppler: float,
        branches: int,
        dtype: DTypeLike,
    ) -> None:
        powers = _tap_powers(profile)
        scattered_share = 1 / (1 + _k_factors(k_factor, len(powers)))
        branches = _checks.integer("branches", branches, 1)
        self.doppler = _checks.frequency("doppler", doppler, 0)
        self.los_doppler = _checks.frequency("los_doppler", los_doppler, -0.5)
        self.spectrum = find_spectrum(spectrum)
        self.dtype = _checks.complex_dtype(dtype)
        self.row_shape = (branches, len(powers)) if branches > 1 else (len(powers),)
        self.scattered = np.tile(np.sqrt(powers * scattered_share), branches)
        self._direct = np.tile(np.sqrt(powers * (1 - scattered_share)), branches)
        self._direct_columns = np.flatnonzero(self._direct)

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


def _tap_powers(profile: ArrayLike) -> FloatArray:
    if isinstance(profile, int | np.integer):
        length = _checks.integer("profile (the number of taps)", profile, 1)
        return np.full(length, 1 / length)
    powers = _checks.reals("profile", profile)
    if powers.ndim != 1 or powers.size == 0:
        got = f"shape {powers.shape}" if powers.ndim else repr(profile)
        raise ValueError(
            f"profile must be an integer number of taps or a list of tap powers, got {got}"
        )
    valid = np.isfinite(powers) & (powers >= 0)
    _checks.require("profile", powers, valid, "finite, non-negative powers (linear, not dB)")
    return powers


def _k_factors(k_factor: ArrayLike, length: int) -> FloatArray:
    factors = _checks.reals("k_factor", k_factor)
    _checks.require("k_factor", factors, factors >= 0, "non-negative (linear, not dB)")
    if factors.ndim == 0:
        return np.append(factors, np.zeros(length - 1))
    if factors.shape != (length,):
        raise ValueError(
            f"k_factor must be one number or one for each of the {length} taps, "
            f"got shape {factors.shape}"
        )
    return factors
