"""The error of the symbol clock, from where a long frame's later known symbols turn up.

Pieces from all along the frame are correlated with the samples at every delay that they may have
drifted to. Their powers are added along straight lines of delay against time, as in a Radon
transform, and the slope that gives the sharpest delay profile is taken.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dfbe._demodulator import max_drift
from dfbe._receiver.conditioning import View
from dfbe._receiver.pilots import Pilots, cut

_PIECES = 24  # enough to outlast fades; each costs a correlation
_RADIUS = 4  # delays of the profile on each side of the strongest path
_FLOOR = 1e-20  # of the peak power, for pieces that are silent


class DriftSearch:
    """A drift is the symbols by which the last known symbol is late, if the first is on time.

    Attributes
    ----------
    first, span
        The first known symbol, and how far after it the last one is.
    most
        The largest drift, either way.
    """

    def __init__(self, pilots: Pilots, sps: int) -> None:
        self._sps = sps
        self.first, self.span = int(pilots.times[0]), int(pilots.times[-1] - pilots.times[0])
        self.most = max_drift(self.span)
        pieces = cut(pilots.times, pilots.piece)
        chosen = np.linspace(0, len(pieces) - 1, min(len(pieces), _PIECES)).round().astype(int)
        self._times = np.array([pieces[i][0] for i in chosen])
        self._templates = np.zeros((len(chosen), pilots.piece), complex)
        for template, i in zip(self._templates, chosen, strict=True):
            known = pilots.known[pieces[i]]
            template[pieces[i] - pieces[i][0]] = known.conj() / np.linalg.norm(known)
        # The smallest first, so that they win a draw.
        self._drifts = np.array(sorted(range(-self.most, self.most + 1), key=abs))
        shifts = np.rint(np.outer(self._times - self.first, self._drifts) / max(self.span, 1))
        self._lines = shifts.astype(int) + self.most

    def estimate(self, view: View, start: int, cfo: float) -> int:
        """Return the drift of the frame whose first known symbols put its start at `start`."""
        if not self.most:
            return 0
        extent, reach = self._templates.shape[1], self.most + _RADIUS
        times = self._times[:, None] + np.arange(-reach, reach + extent)
        # An early piece cannot have drifted far, and the last one may be shorter than the others.
        positions = np.clip(start + times * self._sps, 0, view.samples.shape[1] - self._sps)
        values = view.symbols(positions, self._sps)
        values *= 1 / np.abs(values).max(initial=np.finfo(np.float64).tiny)
        templates = self._templates * np.exp(-2j * math.pi * cfo * np.arange(extent))
        sums = np.einsum("apdk,pk->apd", sliding_window_view(values, extent, axis=2), templates)
        powers = np.square(np.abs(values)).sum(axis=0) + _FLOOR
        levels = sliding_window_view(powers, extent, axis=1).mean(axis=2)
        excess = np.square(np.abs(sums)).sum(axis=0) / levels - 1
        windows = sliding_window_view(excess, 2 * _RADIUS + 1, axis=1)
        profiles = windows[np.arange(len(windows))[:, None], self._lines].sum(axis=0)
        return int(self._drifts[np.square(np.maximum(profiles, 0)).sum(axis=1).argmax()])
