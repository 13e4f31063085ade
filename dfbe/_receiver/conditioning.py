"""The samples without their DC, tones, coloured noise and clicks, as a second view for the search.

Nothing blind can tell such things from a frame's own lines: its mean, a constant payload or a
periodic preamble. So where something is taken out, the search looks at the samples both with it
and without, and believes whichever fits the known symbols better.

Only the differences from the plain samples and their scores are kept, so a clean stream has none.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from dfbe import _core
from dfbe._checks import Array
from dfbe._receiver.sample_buffer import SampleBuffer

LEAST_SYMBOLS = 256
"""Fewer show little of what disturbs them."""


def find_disturbance(samples: Array, sps: int, *, keeps_clicks: bool = False) -> Array | None:
    """Return what to subtract from complex128 `samples` (antennas, n), or None if nothing."""
    found = [_core.find_disturbance(antenna, sps, keeps_clicks) for antenna in samples]
    if all(each is None for each in found):
        return None
    return np.array([np.zeros(samples.shape[1]) if each is None else each for each in found])


class View(NamedTuple):
    """Samples (antennas, n), less any disturbance. Those that are not `valid` are zero."""

    samples: Array
    disturbance: Array | None
    valid: range

    def symbols(self, positions: Array, sps: int) -> Array:
        """Return the sum of the `sps` samples from each of `positions`, for every antenna."""
        sums = self._take(positions)
        for phase in range(1, sps):
            sums += self._take(positions + phase)
        return sums

    def _take(self, positions: Array) -> Array:
        values = self.samples[:, positions]
        return values if self.disturbance is None else values - self.disturbance[:, positions]


class Conditioning:
    """How the second view differs from the first.

    Attributes
    ----------
    disturbance
        What is subtracted from the samples.
    gains
        What is added to the scores.
    end
        The position from which there is no difference.
    """

    def __init__(self, samples: SampleBuffer, scores: SampleBuffer) -> None:
        self.disturbance, self.gains = samples.zeros_like(), scores.zeros_like()
        self.end = 0

    def copy(self) -> Conditioning:
        twin = copy.copy(self)
        twin.disturbance, twin.gains = self.disturbance.copy(), self.gains.copy()
        return twin

    def save(self) -> dict[str, Any]:
        return {"disturbance": self.disturbance.save(), "gains": self.gains.save(), "end": self.end}

    def load(self, state: dict[str, Any]) -> None:
        self.disturbance.load(state["disturbance"])
        self.gains.load(state["gains"])
        self.end = state["end"]
