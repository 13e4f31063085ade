"""The known symbols that the search uses, and how long they stay coherent."""

from __future__ import annotations

import math

import numpy as np

from dfbe._checks import Array
from dfbe._frame import Frame

_MOST = 4096  # more add nothing, and would make the cost of a candidate grow with the frame
_PIECE = 32
_LEAST_PIECE = 8
_LEAST_SHARE = 0.2  # of the power, in the mean and in the rest: a loss of 1 dB is not worth a fit


class Pilots:
    """A frame's known symbols, as both stages of the search see them.

    Attributes
    ----------
    known
        The frame's symbols, NaN at data, scaled to a largest magnitude of 1.
    times
        Where those in use are: not zeros, and only the first and last of very many.
    piece
        The most symbols that are added up in phase without knowing more of the channel.
    run
        The most known symbols in a row.
    has_mean
        Whether removing DC changes them much, as in on-off keying.
    """

    def __init__(self, frame: Frame, doppler: float | None) -> None:
        is_data = np.isnan(frame.known)
        self.known = frame.known / np.abs(frame.known[~is_data]).max()
        self.times = outermost(np.flatnonzero(~is_data & (frame.known != 0)), _MOST)
        self.piece = max(coherent(doppler, _PIECE), _LEAST_PIECE)
        self.run = int(np.diff(np.flatnonzero(np.r_[True, is_data, True])).max()) - 1
        self.has_mean = has_mean(self.known[self.times[0] : self.times[-1] + 1])


def has_mean(known: Array) -> bool:
    """Tell whether symbols, NaN at data, have a mean that matters, and something besides."""
    share = abs(np.nanmean(known)) ** 2 / np.nanmean(np.abs(known) ** 2)
    return bool(_LEAST_SHARE < share < 1 - _LEAST_SHARE)


def without_mean(frame: Frame) -> Frame:
    """Return the frame as DC removal leaves it, from its first to its last known symbol not 0."""
    times = np.flatnonzero(np.nan_to_num(frame.known))
    inner = slice(times[0], times[-1] + 1)
    known = np.full(len(frame), np.nan, complex)
    known[inner] = frame.known[inner] - np.nanmean(frame.known[inner])
    return Frame(known, frame.constellation)


def coherent(doppler: float | None, most: int) -> int:
    """Return how many symbols, up to `most`, a fading tap keeps its phase for."""
    return math.floor(min(most, 0.25 / doppler)) if doppler else most


def outermost(values: Array, most: int) -> Array:
    """Keep the first and last of too many values.

    Where probes repeat, only those at the ends tell a frame from itself a period later.
    """
    return values if len(values) <= most else np.r_[values[: most // 2], values[-most // 2 :]]


def cut(times: Array, span: int) -> list[Array]:
    """Cut sorted times at their long gaps, and then evenly into parts of at most `span`."""
    parts = []
    for cluster in np.split(times, np.flatnonzero(np.diff(times) > span // 2) + 1):
        extent = cluster[-1] - cluster[0] + 1
        labels = (cluster - cluster[0]) * math.ceil(extent / span) // extent
        parts += np.split(cluster, np.flatnonzero(np.diff(labels)) + 1)
    return parts
