"""Error counts over independent frames, and their confidence intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dfbe._checks import Array

_TAIL = 0.025  # on each side of a 95% interval


@dataclass(frozen=True)
class Tally:
    """Sums over the frames' numbers of errors. They are integers, so they add up exactly."""

    frames: int = 0
    error_frames: int = 0
    errors: int = 0
    squares: int = 0
    worst: int = 0

    @classmethod
    def of(cls, per_frame: Array) -> Tally:
        counts = per_frame.astype(np.int64)
        return cls(
            len(counts),
            int(np.count_nonzero(counts)),
            int(counts.sum()),
            int((counts * counts).sum()),
            int(counts.max()),
        )

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.frames + other.frames,
            self.error_frames + other.error_frames,
            self.errors + other.errors,
            self.squares + other.squares,
            max(self.worst, other.worst),
        )

    def interval(self, per_frame: int) -> tuple[float, float]:
        """Return a 95% interval for the error rate, given the bits or symbols in one frame.

        The error count is taken as a gamma variable with the mean and the variance seen across
        frames. The upper limit allows for one more frame as bad as the worst, since a short run
        tends to miss the long bursts. For rare single errors this is the exact Poisson interval.
        """
        from scipy.special import gammaincinv

        if not self.errors:
            # Nothing is known of the bursts, so only the rate of erroneous frames is bounded.
            return 0.0, float(-np.expm1(np.log(_TAIL) / self.frames))

        def quantile(mean: float, variance: float, level: float) -> float:
            count = gammaincinv(mean**2 / variance, level) * variance / mean
            return min(float(count) / (self.frames * per_frame), 1.0)

        # The added 1 keeps the variance positive when all frames are alike.
        variance = self.squares - self.errors**2 / (self.frames + 1)
        return (
            quantile(self.errors, variance, _TAIL),
            quantile(self.errors + self.worst, variance + self.worst**2, 1 - _TAIL),
        )
