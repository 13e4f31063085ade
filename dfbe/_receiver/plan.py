"""Everything about a search that depends on the settings and not on the samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfbe._demodulator import max_drift
from dfbe._frame import Frame
from dfbe._receiver.correlator import CONTEXT, Correlator
from dfbe._receiver.drift import DriftSearch
from dfbe._receiver.fits import REACH, models_for
from dfbe._receiver.peak_selection import PeakSelector
from dfbe._receiver.pilots import Pilots, without_mean
from dfbe._receiver.verifier import Verifier

USUAL_PRECURSORS = 4
"""The symbols by which the strongest path may trail the first, when nothing more is known."""

START_TOLERANCE = 4
"""The symbols on each side of a candidate in which the demodulator looks for the start."""

_LEAST_WAIT = 256  # symbols


class Options(NamedTuple):
    """The checked arguments of a `Receiver`, with `sps` as it is after any resampling."""

    frame: Frame
    sps: int
    channel_length: int | None
    doppler: float | None
    max_cfo: float
    method: str
    branches: int

    def sent(self) -> int:
        """Return the symbols in the frame before its closing guard zeros."""
        return int(np.flatnonzero(self.frame.known != 0)[-1]) + 1

    def precursors(self) -> int:
        """Return the symbols by which the strongest path may trail the first."""
        return USUAL_PRECURSORS if self.channel_length is None else self.channel_length - 1


class Plan:
    """The search's stages, and its distances in samples.

    Attributes
    ----------
    verifiers
        For the samples as they are, and without their disturbance, which takes any mean with it.
    length, sent, first_data
        The frame's length, that without its closing guard, and the latest place of its first data.
    spacing
        The least distance between two frames' starts, if the clock is true.
    lag
        How far the starts that can be judged trail the samples that have been correlated.
    wait
        How far past a start a better one is awaited, if its first known symbols are plainly there.
    """

    def __init__(self, options: Options) -> None:
        frame, sps, length, doppler, max_cfo, _, antennas = options
        pilots = Pilots(frame, doppler)
        is_data = np.isnan(frame.known)
        factors = np.ones(1) if frame.scrambler is None else frame.scrambler[is_data]
        real_data = all(
            abs(np.mean(values**2)) > np.mean(np.abs(values) ** 2) / 2
            for values in (frame.constellation.points, factors)
        )
        self.correlator = Correlator(pilots, sps, antennas, length, max_cfo)
        bins = len(self.correlator.cfos)
        # Adding up a symbol's samples spreads the channel over one more tap, and the
        # correlator's trial offset may be the neighbour of the nearest.
        longest = (length or REACH) + (sps > 1)
        spare_cfo = max_cfo / bins * min(bins, 2)
        models = models_for(pilots, longest, doppler, spare_cfo)
        if not models:
            raise ValueError(
                "frame must have known symbols close enough together to be searched for, got "
                f"{len(pilots.times)} in all and at most {pilots.run} in a row: "
                "use demodulate() on frames that are already cut out"
            )
        count, drift = len(frame), DriftSearch(pilots, sps)
        periodic = self.correlator.lead > 0
        opening = pilots.piece if periodic else count + REACH
        self.verifiers = [Verifier(models, sps, bins, real_data, drift, count, opening)] * 2
        if pilots.has_mean and (
            models := models_for(Pilots(without_mean(frame), doppler), longest, doppler, spare_cfo)
        ):
            self.verifiers[1] = Verifier(models, sps, bins, real_data, drift, count, opening)

        self.length, self.sent = count * sps, options.sent() * sps
        self.first_data = (int(is_data.argmax()) + max_drift(drift.first)) * sps
        # From one frame to the next the strongest path may change, but frames never share a probe.
        jitter = min(max(length or REACH, USUAL_PRECURSORS) + 2, max(pilots.run // 2 + 1, 4))
        self.spacing = (count - min(jitter, count // 2)) * sps
        self.selector = PeakSelector(
            self.spacing, self.correlator.pieces, START_TOLERANCE * sps, periodic
        )
        self.lag = (int(pilots.times[-1]) + drift.most + CONTEXT + 1) * sps
        gap = int(np.diff(np.flatnonzero(~is_data), prepend=-1).max())
        self.wait = min(max(2 * gap, _LEAST_WAIT) * sps, self.spacing)
