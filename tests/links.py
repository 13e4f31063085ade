"""Seeded test links, and the lists that tests are parametrised over."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from reference import labels

import dfbe

METHODS = ["aml", "beam", "dfe", "zf-dfe", "lmmse", "zf", "bad", "mlse", "map", "ep"]
# `equalize` solves these over the whole frame, where a stream has to cut it.
WHOLE_FRAME_METHODS = {"lmmse", "zf", "mlse", "map", "ep"}
TRELLIS_METHODS = {"mlse", "map"}
LLR_METHODS = [method for method in METHODS if method != "mlse"]
PRIOR_METHODS = ["lmmse", "ep", "map"]
OUTPUTS = ("symbols", "indices", "bits", "soft", "sinr")
CONSTELLATIONS = ["bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam", "4pam"]

# Complex and asymmetric, so a missing conjugate or a reversed axis shows. The eye is closed for
# QPSK, so doing nothing fails, yet every method is free of errors at 30 dB.
TAPS = np.array([0.62 + 0.45j, -0.31 + 0.42j, 0.24 - 0.19j, 0.08 + 0.17j])


@dataclass
class Link:
    constellation: object
    points: np.ndarray
    indices: np.ndarray
    taps: np.ndarray
    noise_var: object
    samples: np.ndarray
    guard: bool
    branches: int

    @property
    def symbols(self):
        return self.points[self.indices]

    @property
    def bits(self):
        return labels(self.points)[self.indices].reshape(*self.indices.shape[:-1], -1)

    def equalize(self, **options):
        """Run `dfbe.equalize`. Options override the link's own values."""
        arguments = {
            "taps": self.taps,
            "noise_var": self.noise_var,
            "guard": self.guard,
            "branches": self.branches,
            **options,
        }
        samples = arguments.pop("samples", self.samples)
        return dfbe.equalize(samples, self.constellation, **arguments)

    def at_once(self, known=None, **options):
        """What a stream must give in any blocks: `equalize`, unless that is a better solution."""
        if options.get("method") not in WHOLE_FRAME_METHODS:
            return self.equalize(known=known, **options)
        return self.stream(self.equalizer(**options), known=known)

    def equalizer(self, **options):
        """Make an Equalizer that holds as much of the channel as is constant."""
        arguments = {"branches": self.branches}
        if self._per_sample(self.taps, trailing_axes=1):
            arguments["channel_length"] = self.taps.shape[-1]
        else:
            arguments["taps"] = self.taps
        if not self._per_sample(self.noise_var):
            arguments["noise_var"] = self.noise_var
        return dfbe.Equalizer(self.constellation, **{**arguments, **options})

    def feed(self, equalizer, start=0, stop=None, **options):
        """Process samples[start:stop], with the parts of the channel that vary."""
        part = slice(start, stop)
        arguments = {}
        if self._per_sample(self.taps, trailing_axes=1):
            arguments["taps"] = self.taps[part]
        if self._per_sample(self.noise_var):
            arguments["noise_var"] = self.noise_var[part]
        return equalizer.process(self.samples[part], **{**arguments, **options})

    def stream(self, equalizer, sizes=(), known=None):
        """Process blocks of the given sizes, then whatever is left, then flush."""
        edges = [0, *np.cumsum(sizes, dtype=int), None]
        parts = [
            self.feed(equalizer, a, b, known=None if known is None else known[a:b])
            for a, b in pairwise(edges)
        ]
        return join([*parts, equalizer.flush(guard=self.guard)])

    def errors(self, **options):
        """Count the symbol errors of `dfbe.equalize`."""
        return np.count_nonzero(self.equalize(output="indices", **options) != self.indices)

    def _per_sample(self, values, trailing_axes=0):
        return np.ndim(values) == self.samples.ndim + trailing_axes


def gaussian(rng, shape):
    """Circular Gaussian values of unit variance."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def fading_taps(rng, shape, length, doppler):
    """Taps of shape `shape + (length,)` and mean total power 1 that vary along the first axis."""
    time = np.arange(shape[0]).reshape(-1, *[1] * len(shape))
    path = (*shape[1:], length)
    rays = [
        gaussian(rng, path) * np.exp(2j * np.pi * doppler * rng.uniform(-1, 1, path) * time)
        for _ in range(4)
    ]
    return sum(rays) / np.sqrt(len(rays) * length)


def draw(
    rng,
    n,
    constellation="qpsk",
    *,
    taps=None,
    length=4,
    doppler=2e-3,
    snr_db=12.0,
    noise_var=None,
    guard=False,
    branches=1,
    known=None,
):
    """Send n random symbols through `taps`, or through per-sample fading taps if there are none.

    Values of `known` that are not NaN are sent in place of the random symbols.
    """
    points = np.asarray(dfbe.Constellation(constellation).points, complex)
    if taps is not None:
        taps = np.asarray(taps)
        length = taps.shape[-1]
    count = n + (length - 1) * guard
    shape = (count,) if branches == 1 else (count, branches)
    if taps is None:
        taps = fading_taps(rng, shape, length, doppler)
    if noise_var is None:
        noise_var = np.mean(np.abs(points) ** 2) * 10 ** (-snr_db / 10)

    indices = rng.integers(len(points), size=n)
    sent = points[indices] if known is None else np.where(np.isnan(known), points[indices], known)
    padded = np.pad(sent, (length - 1, count - n))
    samples = np.sqrt(noise_var) * gaussian(rng, shape)
    for lag in range(length):
        delayed = padded[length - 1 - lag :][:count]
        samples += taps[..., lag] * (delayed if branches == 1 else delayed[:, None])
    return Link(constellation, points, indices, taps, noise_var, samples, guard, branches)


def draw_frames(rng, frames, n, constellation, *, length, snr_db):
    """A batch of guarded frames, each through its own fixed Rayleigh taps of equal power."""
    points = np.asarray(dfbe.Constellation(constellation).points, complex)
    indices = rng.integers(len(points), size=(frames, n))
    symbols = points[indices]
    taps = gaussian(rng, (frames, 1, length)) / np.sqrt(length)
    noise_var = 10 ** (-snr_db / 10)
    samples = np.sqrt(noise_var) * gaussian(rng, (frames, n + length - 1))
    for lag in range(length):
        samples[:, lag : lag + n] += taps[..., lag] * symbols
    return Link(constellation, points, indices, taps, noise_var, samples, True, 1)


def join(parts):
    """Concatenate the results of several calls, be they arrays or tuples of arrays."""
    if isinstance(parts[0], tuple):
        return tuple(np.concatenate(column) for column in zip(*parts, strict=True))
    return np.concatenate(parts)


def assert_identical(actual, expected):
    """Require the same dtype, shape and bytes, of arrays or of tuples of arrays."""
    if isinstance(expected, tuple):
        for one, other in zip(actual, expected, strict=True):
            assert_identical(one, other)
        return
    assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
    np.testing.assert_array_equal(actual, expected)
    assert actual.tobytes() == expected.tobytes(), "the values differ in the sign of a zero"


def assert_same_bursts(bursts, others):
    assert len(bursts) == len(others) > 0
    for burst, other in zip(bursts, others, strict=True):
        for name, value in vars(burst).items():
            assert np.array_equal(value, getattr(other, name)), name
