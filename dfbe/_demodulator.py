"""Describes a frame to the C demodulator, and makes a `Burst` of what that finds."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dfbe import _core
from dfbe._burst import Burst
from dfbe._checks import Array
from dfbe._frame import Frame

MAX_LENGTH = _core.MAX_BURST_TAPS
MAX_MARGIN = 64
"""The symbols on each side of a frame that is cut out."""

_MAX_CLOCK_ERROR = 1.5e-3  # 1000 ppm, and half as much again for a moving link


def max_drift(symbols: int) -> int:
    """Return the whole symbols by which so many may take longer or shorter than they should."""
    return int(symbols * _MAX_CLOCK_ERROR)


class Demodulator:
    """Demodulates frames one at a time. It keeps nothing from one to the next.

    Attributes
    ----------
    margin
        The symbols before the earliest start, and after the latest end, that `run` can use.
    """

    def __init__(
        self,
        frame: Frame,
        *,
        sps: int,
        branches: int,
        channel_length: int | None,
        doppler: float | None,
        max_cfo: float,
        method: str,
    ) -> None:
        points, is_data = frame.constellation.points, np.isnan(frame.known)
        drift = max_drift(len(frame))
        self.margin = (48 if channel_length is None else channel_length + 8) + drift
        self._points = points.astype(np.complex64)
        self._bits = frame.constellation.demodulate(points[:, None])
        known = np.empty(len(frame), np.complex64)
        np.multiply(frame.known, 1 / points.std(), out=known, casting="same_kind")
        known[is_data] = complex(np.nan, np.nan)
        scrambler = None if frame.scrambler is None else np.where(is_data, frame.scrambler, 1)
        guard = np.argmax(frame.known[::-1] != 0)
        self._plan = _core.BurstPlan(
            _core.Config(
                points.tobytes(), channel_length or 0, method, 0, 0, branches, known.dtype, ()
            ),
            sps,
            max_cfo,
            _core.MAX_DOPPLER if doppler is None else doppler,
            # A frame that is cut out may start anywhere in its margins, tail and guard.
            2 * (MAX_MARGIN + MAX_LENGTH + drift) + int(guard) + 1,
            known,
            None if scrambler is None else scrambler.astype(np.complex64),
            np.cumsum(is_data, dtype=np.int32) - is_data,
            frame.data_count,
        )

    def run(self, samples: Array, first: int, last: int, origin: int = 0) -> Burst:
        """Demodulate the frame whose strongest path starts from sample `first` to `last`.

        `samples` are finite, of shape (n, branches), and those outside count as missing. The
        burst's positions count from `origin`, the number of the first of them.
        """
        return self.run_all(samples, [(first, last)], origin)[0]

    def run_all(self, samples: Array, spans: Sequence[tuple[int, int]], origin: int) -> list[Burst]:
        """Do as `run` for each first and last start in `spans`, with NumPy's calls shared."""
        dtype = np.complex64 if samples.dtype == np.complex64 else np.complex128
        samples = np.require(samples, dtype, ["C", "A"])
        (indices, softs, llrs), found = self._plan.demodulate(samples, spans)
        data = zip(
            self._points.take(indices),
            self._bits.take(indices, axis=0).reshape(len(found), -1),
            llrs,
            softs,
            strict=True,
        )
        bursts = []
        for (symbols, bits, llr, soft), each in zip(data, found, strict=True):
            taps, start, taps_start, noise, snr, cfo, locked = each
            burst = Burst.__new__(Burst)  # a frozen class's __init__ is several times slower
            vars(burst).update(
                start=origin + start,
                symbols=symbols,
                bits=bits,
                llr=llr,
                soft=soft,
                taps=taps,
                taps_start=origin + taps_start,
                noise_var=noise,
                snr_db=10 * math.log10(max(snr, 1e-10)),
                cfo=cfo,
                locked=locked,
            )
            bursts.append(burst)
        return bursts
