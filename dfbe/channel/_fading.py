"""Rayleigh and Rician taps, as whole frames and as a stream."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dfbe import _checks
from dfbe._checks import ComplexArray, Seed
from dfbe.channel._frames import gaussian_frames
from dfbe.channel._model import ALWAYS_FITS, Model
from dfbe.channel._profile import Profile
from dfbe.channel._stream import GaussianStream

_MIXED_SIZE = 1 << 15  # taps made from a Profile's paths at a time, in a stream


def fading_taps(
    n: int,
    profile: ArrayLike | Profile,
    *,
    doppler: float | None = None,
    frames: int | None = None,
    spectrum: str | None = None,
    k_factor: ArrayLike = 0.0,
    los_doppler: float = 0.0,
    branches: int | None = None,
    dtype: DTypeLike = np.complex64,
    rng: Seed = None,
) -> ComplexArray:
    """Draw the taps of a fading channel for one frame, or for a batch of independent frames.

    A tap of mean power P and Rician factor K is::

        sqrt(P / (K + 1)) * (g[n] + sqrt(K) * exp(j * (2 pi * los_doppler * n + phase)))

    where g is a complex Gaussian process of unit power and the phase is uniform. Both are
    independent between taps, branches and frames. Frames are not normalized: they fade.
    With a `Profile` this describes each path, and the taps are the paths seen through its pulse.

    Parameters
    ----------
    n
        Received samples in a frame, on each branch. N symbols with a guard tail need N + L - 1.
    profile
        An integer L for that many equal taps of total power 1, or the mean power of each tap
        (linear, used as given), or a `Profile`, or the name of a static one.
    doppler
        In cycles per symbol, 0 to 0.5: the largest shift for ``"jakes"``, and the frequency
        spread (two standard deviations) for ``"gaussian"``. 0 holds g fixed over a frame.
        It is required unless `profile` has its own.
    frames
        The length of a leading batch axis, or None for no such axis.
    spectrum
        ``"jakes"`` gives g the autocorrelation J0(2 pi * doppler * lag), and ``"gaussian"``
        exp(-(pi * doppler * lag)**2 / 2). The default is the profile's own, or ``"jakes"``.
    k_factor
        Line-of-sight power over scattered power, linear: 0 is Rayleigh and inf does not fade.
        One number applies to the first tap only. A sequence gives one for each tap.
    los_doppler
        The frequency of the line of sight, in cycles per symbol.
    branches
        The number B of independently fading antennas, times the `sps` of a `Profile`. The default
        is one antenna. Branch ``phase * antennas + antenna`` is that phase of that antenna.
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
    >>> fading_taps(100, Profile("hf-mid-disturbed", 2400, sps=2, length=12), rng=1).shape
    (100, 2, 12)
    """
    n = _checks.integer("n", n, 0)
    batch = () if frames is None else (_checks.integer("frames", frames, 0),)
    model = Model(profile, doppler, spectrum, k_factor, los_doppler, branches, dtype)
    random = _checks.generator(rng)
    shape = model.shape(*batch, n)
    if model.fixed is not None:
        return np.full(shape, model.fixed, model.dtype)
    total = batch[0] if batch else 1
    taps = gaussian_frames(
        total, n, model.scattered, model.doppler, model.spectrum, random, model.dtype
    )
    model.add_line_of_sight(taps, model.draw_line_of_sight(total, random), start=0)
    return model.mix(taps).reshape(shape)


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
        profile: ArrayLike | Profile,
        *,
        doppler: float | None = None,
        spectrum: str | None = None,
        k_factor: ArrayLike = 0.0,
        los_doppler: float = 0.0,
        branches: int | None = None,
        dtype: DTypeLike = np.complex64,
        rng: Seed = None,
    ) -> None:
        model = Model(profile, doppler, spectrum, k_factor, los_doppler, branches, dtype)
        # Were the generator shared, the taps would depend on when others drew from it.
        own = np.random.default_rng(_checks.generator(rng).integers(1 << 63, size=4))
        self._model = model
        self._line_of_sight = model.draw_line_of_sight(1, own)
        self._stream = GaussianStream(
            model.scattered, model.doppler, model.spectrum, own, model.dtype
        )
        self._position = 0
        self._mixed: ComplexArray = np.empty((0, *model.row_shape), model.dtype)

    def generate(self, n: int) -> ComplexArray:
        """Return the taps of the next `n` samples: shape (n, L), or (n, B, L) with branches."""
        n = _checks.integer("n", n, 0)
        model = self._model
        shape = (n, *model.row_shape) if n <= ALWAYS_FITS else model.shape(n)
        if model.responses is None:
            return self._gains(n).reshape(shape)
        if model.fixed is not None:
            return np.full(shape, model.fixed, model.dtype)
        # A matrix product may round differently with its size, so all have the same size.
        rows = max(1, _MIXED_SIZE // math.prod(model.row_shape))
        taps = np.empty(shape, model.dtype)
        done = 0
        while done < n:
            if not len(self._mixed):
                self._mixed = model.mix(self._gains(rows)).reshape(rows, *model.row_shape)
            take = min(n - done, len(self._mixed))
            taps[done : done + take] = self._mixed[:take]
            self._mixed = self._mixed[take:]
            done += take
        return taps

    def _gains(self, n: int) -> ComplexArray:
        gains = self._stream.read(n)
        self._model.add_line_of_sight(gains[None], self._line_of_sight, self._position)
        self._position += n
        return gains
