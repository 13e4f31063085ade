"""Passing symbols through taps, as whole frames and as a stream."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dfbe import _checks
from dfbe._checks import ComplexArray

_TILE = 1 << 13  # samples worked on at a time, so that their taps stay in cache for all L passes


def apply_taps(
    symbols: ArrayLike, taps: ArrayLike, *, guard: bool = False, branches: int = 1
) -> ComplexArray:
    """Pass whole frames through a channel, without noise.

    ``samples[n] = sum over l of taps[n, l] * symbols[n - l]``, with zeros outside the frame.

    Parameters
    ----------
    symbols
        Shape (..., N). Leading axes are a batch of frames.
    taps
        Broadcasts against ``samples.shape + (L,)``: (L,) is fixed, (n, L) is per sample and
        (frames, 1, L) is per frame. With branches, (B, L) is fixed and (n, B, L) per sample.
    guard
        Keep the channel's tail, as `numpy.convolve` does: n = N + L - 1 instead of N.
    branches
        The number B of antennas or sampling phases.

    Returns
    -------
    ndarray
        Shape (..., n), or (..., n, B) with more than one branch. It is complex64 if `taps` is in
        single precision, and complex128 otherwise.

    Examples
    --------
    >>> apply_taps([1, -1, 1], [1, 0.5], guard=True).real.tolist()
    [1.0, -0.5, 0.5, 0.5]
    """
    sent = _checks.numbers("symbols", symbols)
    if sent.ndim == 0:
        raise ValueError("symbols must have shape (..., N), got a single number")
    gains = _as_taps(taps)
    branches = _checks.integer("branches", branches, 1)
    memory = gains.shape[-1] - 1
    n = sent.shape[-1] + (memory if guard else 0)
    _check_shape(gains, (*sent.shape[:-1], n), branches)
    padded = np.zeros((*sent.shape[:-1], memory + n), _checks.precision_of(gains))
    return _convolve(padded, sent, gains, branches)


class DelayLine:
    """Pass a stream through a channel block by block, remembering the last L - 1 symbols.

    The blocks join up to what `apply_taps` gives for the whole stream. To get the channel's tail,
    process L - 1 zeros.

    Parameters
    ----------
    channel_length
        The number of taps, L.
    branches
        The number B of antennas or sampling phases.

    Examples
    --------
    >>> line = DelayLine(2)
    >>> line.process([1, -1], [1, 0.5]).real.tolist()
    [1.0, -0.5]
    >>> line.process([1], [1, 0.5]).real.tolist()
    [0.5]
    """

    def __init__(self, channel_length: int, *, branches: int = 1) -> None:
        memory = _checks.integer("channel_length", channel_length, 1) - 1
        self._branches = _checks.integer("branches", branches, 1)
        self._history = np.zeros(memory, np.complex128)

    def process(self, symbols: ArrayLike, taps: ArrayLike) -> ComplexArray:
        """Return one sample for each of the 1-D `symbols`. `taps` is as in `apply_taps`."""
        sent = _checks.numbers("symbols", symbols)
        if sent.ndim != 1:
            raise ValueError(f"symbols must be 1-D in a stream, got shape {sent.shape}")
        gains = _as_taps(taps)
        memory = len(self._history)
        if gains.shape[-1] != memory + 1:
            raise ValueError(
                f"taps must end in an axis of channel_length={memory + 1}, got shape {gains.shape}"
            )
        _check_shape(gains, sent.shape, self._branches)
        padded = np.empty(memory + len(sent), _checks.precision_of(gains))
        padded[:memory] = self._history
        samples = _convolve(padded, sent, gains, self._branches)
        self._history[:] = padded[len(sent) :]
        return samples

    def reset(self) -> None:
        """Forget the past symbols, ready for a new stream."""
        self._history[:] = 0


def _as_taps(taps: ArrayLike) -> NDArray[Any]:
    gains = _checks.numbers("taps", taps)
    if gains.ndim == 0 or gains.shape[-1] == 0:
        raise ValueError(f"taps must have shape (..., L) with L >= 1, got shape {gains.shape}")
    return gains


def _check_shape(taps: NDArray[Any], samples: tuple[int, ...], branches: int) -> None:
    target = (*samples, branches) if branches > 1 else samples
    if not _checks.broadcasts(taps.shape[:-1], target):
        raise ValueError(
            f"taps must broadcast to ({', '.join(map(str, target))}, L), one row for each "
            f"received sample (guard tail included) with branches={branches}, "
            f"got shape {taps.shape}"
        )


def _convolve(
    padded: ComplexArray, symbols: NDArray[Any], taps: NDArray[Any], branches: int
) -> ComplexArray:
    """Put `symbols` into `padded` after its L - 1 earlier ones, and run the taps over it."""
    length = taps.shape[-1]
    batch, n = padded.shape[:-1], padded.shape[-1] - (length - 1)
    out = np.empty((*batch, n, branches), padded.dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        padded[..., length - 1 : length - 1 + symbols.shape[-1]] = symbols
        rows = taps.astype(out.dtype, copy=False)
        if branches == 1:
            rows = rows[..., None, :]
        if rows.shape[:-1] != out.shape:
            rows = np.broadcast_to(rows, (*out.shape, length))
        if out.size:
            _accumulate(out, padded[..., None], rows)
    # Any bad input reaches the output, which is L times less to scan than the taps.
    if not _checks.all_finite(out):
        _checks.require("symbols", symbols, np.isfinite(symbols), "finite")
        _checks.require("taps", taps, np.isfinite(taps), "finite")
        raise ValueError(f"symbols times taps must fit in {out.dtype}, got an overflow")
    return out if branches > 1 else out[..., 0]


def _accumulate(out: ComplexArray, padded: ComplexArray, taps: ComplexArray) -> None:
    """Fill `out` (..., n, B) from `padded` (..., L - 1 + n, 1) and `taps` (..., n, B, L)."""
    memory = taps.shape[-1] - 1
    if out.size > 2 * _TILE and out.shape[:-1] != (1,):
        step = max(1, _TILE * len(out) // out.size)
        overlap = memory if out.ndim == 2 else 0
        for first in range(0, len(out), step):
            if step == 1 and out.ndim > 2:
                _accumulate(out[first], padded[first], taps[first])
            else:
                last = first + step
                _accumulate(out[first:last], padded[first : last + overlap], taps[first:last])
        return
    n = out.shape[-2]
    np.multiply(taps[..., 0], padded[..., memory:, :], out=out)
    for lag in range(1, memory + 1):
        out += taps[..., lag] * padded[..., memory - lag : memory - lag + n, :]
