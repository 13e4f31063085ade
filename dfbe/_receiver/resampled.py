"""Samples at a rate that the search and the demodulator do not take as it is."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any

from dfbe._burst import Burst
from dfbe._checks import Array
from dfbe._receiver.stream import Stream
from dfbe._resampler import Resampler

PHASES = 2
"""The samples per symbol that they are brought to."""

_SLICE = 1 << 16  # samples at a time, so that a memory-mapped file is never copied whole


def relocate(burst: Burst, resampler: Resampler) -> Burst:
    """Return a burst that was found in the resampler's output, with positions in its input."""
    start, taps_start = (round(at * resampler.spacing) for at in (burst.start, burst.taps_start))
    return dataclasses.replace(burst, start=start, taps_start=taps_start)


class ResampledStream:
    """A `Stream` behind a resampler. Its positions count the samples before that."""

    def __init__(self, resampler: Resampler, stream: Stream) -> None:
        self._resampler, self._stream = resampler, stream

    def process(self, block: Array) -> list[Burst]:
        bursts: list[Burst] = []
        for i in range(0, len(block), _SLICE):
            bursts += self._stream.process(self._resampler.process(block[i : i + _SLICE]))
        return [relocate(burst, self._resampler) for burst in bursts]

    def finish(self) -> tuple[list[Burst], list[int]]:
        bursts = self._stream.process(self._resampler.flush())
        last, truncated = self._stream.finish()
        starts = [round(start * self._resampler.spacing) for start in truncated]
        return [relocate(burst, self._resampler) for burst in bursts + last], starts

    def copy(self, *, to_finish: bool = False) -> ResampledStream:
        """Finishing still writes samples, so no copy can share them."""
        twin = copy.copy(self)
        twin._resampler, twin._stream = self._resampler.copy(), self._stream.copy()
        return twin

    def save(self) -> dict[str, Any]:
        return {**self._stream.save(), "resampler": self._resampler.save()}

    def load(self, state: dict[str, Any]) -> None:
        self._resampler.load(state["resampler"])
        self._stream.load(state)
