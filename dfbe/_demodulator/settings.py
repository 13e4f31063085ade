"""What stays the same from frame to frame, with the data scaled to unit energy."""

from __future__ import annotations

import numpy as np

from dfbe._checks import Array
from dfbe._frame import Frame

MAX_LENGTH = 64
"""The most taps, given or found."""

REACH = 24
"""How far from the taps in hand others are looked for, when their number is not given."""

MARGIN = MAX_LENGTH
"""Entries on each side of the frame in the arrays that describe its symbols."""


class Settings:
    def __init__(
        self,
        frame: Frame,
        sps: int,
        antennas: int,
        length: int | None,
        doppler: float | None,
        max_cfo: float,
    ) -> None:
        self.sps, self.antennas = sps, antennas
        self.length, self.doppler, self.max_cfo = length, doppler, max_cfo
        self.count = len(frame.known)
        self.unit = float(np.sqrt(np.mean(np.abs(frame.constellation.points) ** 2)))
        self.points = frame.constellation.points / self.unit
        is_data = np.isnan(frame.known)
        self.data = np.flatnonzero(is_data)
        self.pilots = np.where(is_data, 0, frame.known / self.unit)
        known = np.where(is_data, np.nan, self.pilots)
        self.known = np.pad(known, (0, MARGIN)).astype(np.complex64)

        scrambler = np.where(is_data, 1 if frame.scrambler is None else frame.scrambler, 1 + 0j)
        mean = np.where(is_data, scrambler * self.points.mean(), self.pilots)
        variance = is_data * np.abs(scrambler) ** 2 * self.points.var()
        self._mean = np.pad(mean, MARGIN)
        self._variance = np.pad(variance, MARGIN, constant_values=1)
        self._scrambler = np.pad(scrambler, MARGIN, constant_values=1)
        self.energy = float(np.mean(np.abs(mean) ** 2 + variance))

    def symbols(self) -> tuple[Array, Array, Array]:
        """Return a new mean and variance of each symbol, and the scrambler.

        Until the samples say otherwise, unknown symbols lie on both sides of the frame.
        """
        return self._mean.copy(), self._variance.copy(), self._scrambler
