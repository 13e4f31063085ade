"""Filtering a stream onto another sample rate, with the resampler of csrc/sync/resampler.h.

Outputs are computed in chunks that are anchored at the first one. The place of a chunk is an exact
fraction, so block sizes change no bit and positions do not drift, however long the stream.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfbe import _core
from dfbe._checks import Array, FloatArray

# Rows of a table to a sample of the slower rate. Taking it as linear between them errs by
# (pi / _PHASES)**2 / 8 at half that rate, which is -94 dB.
_PHASES = 256
# Samples at a time, at most: enough to hide the cost of a call, and few enough to stay in cache.
_CHUNK_OUT, _CHUNK_IN = 2048, 1 << 18
_PASSBAND = 0.7  # cycles per symbol: a rolloff of 0.35 and some carrier offset
_STOPBAND_DB = 70  # gives 60 with a margin, since Kaiser's formulas are rough for short filters


class Resampler:
    """Gives output k at input sample ``k * spacing``, with no delay and a gain of 1 at 0 Hz.

    Parameters
    ----------
    spacing
        The input's rate over the output's.
    weights
        The filter's table, as `_core.Polyphase` takes it. The class methods design one.
    channels, dtype
        Of the samples, which have shape (n, channels). Input is converted to this complex type.
    shift
        Cycles per input sample, which are added to the input's frequencies first.
    """

    def __init__(
        self,
        spacing: Fraction,
        weights: Array,
        channels: int = 1,
        dtype: DTypeLike = np.complex128,
        shift: Fraction = Fraction(0),
    ) -> None:
        self.spacing, self._shift = spacing, shift
        self._filter = _core.Polyphase(weights)
        self._lead = self._filter.taps // 2 - 1  # samples in a window before its first output
        self._chunk = max(min(_CHUNK_OUT, _CHUNK_IN // spacing), 1)
        length = math.ceil(self._chunk * spacing) + self._filter.taps
        self._window = np.zeros((channels, length), dtype)  # what the next chunk is made from
        self._carrier = carrier(shift, 0, length).astype(dtype) if shift else None
        self.reset()

    @classmethod
    def from_kernel(
        cls,
        spacing: Fraction,
        kernel: Callable[[FloatArray], FloatArray],
        reach: float,
        taper: float,
        **options: Any,
    ) -> Resampler:
        """Filter with `kernel`, a function of time in input samples, under a Kaiser window that
        has a beta of `taper` and ends `reach` samples to each side."""
        phases = _phases(spacing)
        half = math.ceil(2 * reach / _core.TAP_BLOCK) * _core.TAP_BLOCK // 2
        time = np.arange(phases + 1)[:, None] / phases - np.arange(1 - half, half + 1)
        inside = np.maximum(1 - (time / reach) ** 2, 0)
        weights = kernel(time) * np.i0(taper * np.sqrt(inside)) * (inside > 0)
        return cls(spacing, weights / (weights[:-1].sum() / phases), **options)

    @classmethod
    def lowpass(
        cls, spacing: Fraction, cutoff: float, reach: float, taper: float, **options: Any
    ) -> Resampler:
        """The same with a sinc, whose gain is a half at `cutoff` cycles per input sample."""
        return cls(spacing, _core.design_lowpass(cutoff, reach, taper, _phases(spacing)), **options)

    @classmethod
    def to_two_per_symbol(
        cls, sps: float, channels: int = 1, dtype: DTypeLike = np.complex128
    ) -> Resampler:
        """Go from `sps` samples a symbol, at least 1.5, to 2.

        The band up to 0.7 cycles a symbol is flat to 0.01 dB. Its images, and all that would alias
        into it, are 60 dB down. The window is from Kaiser's formulas (ISCAS 1974).
        """
        stopband = min(sps, 2) - _PASSBAND
        symbols = (_STOPBAND_DB - 7.95) / (14.36 * (stopband - _PASSBAND))
        cutoff, taper = (_PASSBAND + stopband) / 2, 0.1102 * (_STOPBAND_DB - 8.7)
        reach, spacing = symbols * sps / 2, Fraction(sps) / 2
        return cls.lowpass(spacing, cutoff / sps, reach, taper, channels=channels, dtype=dtype)

    def reset(self) -> None:
        """Drop the stream."""
        self._window[:, : self._lead] = 0
        self._filled, self._given = self._lead, 0

    def process(self, block: Array) -> Array:
        """Take samples, and return the chunks of output that they complete, joined."""
        chunks = []
        while len(block) >= (room := self._window.shape[1] - self._filled):
            self._window[:, self._filled :] = block[:room].T
            self._filled, block = self._filled + room, block[room:]
            chunks.append(self._advance())
        self._window[:, self._filled : self._filled + len(block)] = block.T
        self._filled += len(block)
        return self._join(chunks)

    def flush(self) -> Array:
        """Return the outputs before the time at which the input ended, and start anew."""
        taken = self._position()[0] + self._filled - self._lead
        chunks, end = [], math.ceil(taken / self.spacing)
        while (wanted := end - self._given) > 0:
            self._window[:, self._filled :] = 0
            chunks.append(self._advance(wanted))
        self.reset()
        return self._join(chunks)

    def copy(self) -> Resampler:
        """Return a stream that continues as this one would."""
        twin = copy.copy(self)
        twin._window = self._window.copy()
        return twin

    def save(self) -> tuple[int, bytes]:
        """Return the count of outputs so far, and the samples held, as little-endian complex128."""
        return self._given, self._window[:, : self._filled].astype("<c16").tobytes()

    def load(self, state: tuple[int, bytes]) -> None:
        """Continue from what `save` returned on a resampler with the same settings."""
        given, data = state
        channels, length = self._window.shape
        filled, rest = divmod(len(data), 16 * channels)
        if rest or not self._lead <= filled < length or given < 0 or given % self._chunk:
            raise ValueError("the saved state is not that of a resampler with these settings")
        self._window[:, :filled] = np.frombuffer(data, "<c16").reshape(channels, filled)
        self._filled, self._given = filled, given

    def _position(self) -> tuple[int, float]:
        """Of the next output, as whole input samples and a fraction of one."""
        whole, rest = divmod(self._given * self.spacing.numerator, self.spacing.denominator)
        return whole, rest / self.spacing.denominator

    def _advance(self, most: int = _CHUNK_OUT) -> Array:
        """Compute a chunk, or its first `most` outputs, and move the window on to the next."""
        window, (whole, fraction) = self._window, self._position()
        mixed = window if self._carrier is None else window * self._carrier
        count = min(most, self._chunk)
        chunk = self._filter.resample(mixed, self._lead + fraction, float(self.spacing), count)
        if self._carrier is not None:
            chunk *= carrier(self._shift, whole - self._lead, 1)
        self._given += self._chunk
        used = self._position()[0] - whole
        window[:, : window.shape[1] - used] = window[:, used:]
        self._filled = max(self._filled - used, 0)
        return chunk

    def _join(self, chunks: list[Array]) -> Array:
        out = np.empty((sum(c.shape[1] for c in chunks), len(self._window)), self._window.dtype)
        if chunks:
            np.concatenate(chunks, axis=1, out=out.T)
        return out


def _phases(spacing: Fraction) -> int:
    """A filter is as smooth as the slower rate allows, so a long one needs few rows. A simple
    ratio needs only those on which its outputs fall."""
    return min(math.ceil(_PHASES / max(spacing, Fraction(1))), spacing.denominator)


def carrier(frequency: Fraction, first: int, count: int) -> Array:
    """Return a carrier of `frequency` cycles a sample, in exact phase however late `first`."""
    cycles, period = frequency.as_integer_ratio()
    return np.exp(
        2j * np.pi * (cycles * first % period / period + cycles / period * np.arange(count))
    )
