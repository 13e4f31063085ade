"""A window of fixed size on an endless signal."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from dfbe._checks import Array


class SampleBuffer:
    """Several series of values by absolute position, zero until written.

    The `memory` positions before the furthest one asked for stay available.
    """

    def __init__(self, series: int, memory: int, end: int, dtype: str) -> None:
        self._memory = memory
        self._values = np.zeros((series, 2 * memory), dtype)
        self._base, self._end = end - memory, end
        self._origin = end  # the earliest position asked for

    def view(self, begin: int, end: int) -> Array:
        if end > self._end:
            if end - self._base > self._values.shape[1]:
                self._move_to(end - self._memory)
            self._end = end
        self._origin = min(self._origin, begin)
        assert begin >= self._end - self._memory
        return self._values[:, begin - self._base : end - self._base]

    def _move_to(self, base: int) -> None:
        """Take a new array that starts at `base`. Its zeros cost no memory until written."""
        first = min(max(base, self._origin), self._end)
        kept = self._values[:, first - self._base : self._end - self._base]
        self._values, self._base = np.zeros(self._values.shape, self._values.dtype), base
        self._values[:, first - base :][:, : kept.shape[1]] = kept

    def zeros_like(self) -> SampleBuffer:
        """Return an unwritten buffer of the same size, at the same position."""
        return SampleBuffer(len(self._values), self._memory, self._end, self._values.dtype.str)

    def copy(self, *, for_reading: bool = False) -> SampleBuffer:
        """A copy that is never written to shares the values."""
        twin = copy.copy(self)
        if not for_reading:
            twin._move_to(self._base)
        return twin

    def save(self) -> dict[str, Any]:
        values = self.view(self._end - self._memory, self._end)
        return {"end": self._end, "series": len(values), "values": values.tobytes()}

    def load(self, state: dict[str, Any]) -> None:
        """Restore a saved buffer into a new one, which may have more memory and series."""
        self._end = state["end"]
        self._origin = self._base = self._end - self._memory
        values = np.frombuffer(state["values"], self._values.dtype).reshape(state["series"], -1)
        self._values[: len(values), self._memory - values.shape[1] : self._memory] = values
