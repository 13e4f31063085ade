"""The checked settings that `Equalizer` and `equalize` share."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dfbe import _checks, _core
from dfbe._constellation import Constellation

_METHODS = _core.methods()


@dataclass(frozen=True)
class Settings:
    constellation: Constellation
    channel_length: int  # 0 leaves it to a stream with training
    method: str
    window: int | None
    survivors: int
    branches: int
    dtype: np.dtype[Any]

    @classmethod
    def checked(
        cls,
        constellation: str | ArrayLike | Constellation,
        channel_length: int | None,
        method: str,
        window: int | None,
        survivors: int,
        branches: int,
        dtype: DTypeLike,
    ) -> Settings:
        return cls(
            Constellation(constellation),
            0
            if channel_length is None
            else _checks.integer("channel_length", channel_length, 1, _core.MAX_CHANNEL_LENGTH),
            _checks.choice("method", method, _METHODS),
            None if window is None else _checks.integer("window", window, 1, _core.MAX_WINDOW),
            _checks.integer("survivors", survivors, 1, _core.MAX_SURVIVORS),
            _checks.integer("branches", branches, 1, _core.MAX_BRANCHES),
            _checks.complex_dtype(dtype),
        )

    @property
    def real_dtype(self) -> np.dtype[Any]:
        return np.dtype(self.dtype.char.lower())

    def to_core(
        self,
        layout: tuple[tuple[int, np.dtype[Any], int], ...],
        training: _checks.Array | None = None,
        pilots: _checks.Array | None = None,
        doppler: float | None = None,
        sps: float = 1,
    ) -> _core.Config:
        return _core.Config(
            self.constellation.points.tobytes(),
            self.channel_length,
            self.method,
            self.window or 0,
            self.survivors,
            self.branches,
            self.dtype,
            layout,
            None if training is None else training.tobytes(),
            None if pilots is None else pilots.tobytes(),
            # To C, 0 is no bound at all.
            0 if doppler is None else max(doppler, sys.float_info.min),
            sps,
        )


def length_of(taps: ArrayLike) -> int:
    """Return the channel length that `taps` imply."""
    shape = _checks.numbers("taps", taps).shape
    if not shape or not 1 <= shape[-1] <= _core.MAX_CHANNEL_LENGTH:
        hint = "; are they transposed?" if len(shape) > 1 and shape[-1] else ""
        raise ValueError(
            f"taps must end in an axis of 1 to {_core.MAX_CHANNEL_LENGTH} delays, "
            f"got shape {shape}{hint}"
        )
    return int(shape[-1])
