"""From a radio's samples to those that a `Receiver` takes."""

from __future__ import annotations

from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks, _core
from dfbe._checks import Array, hertz, number
from dfbe._resampler import Resampler
from dfbe.channel._pulses import sample_pulse

_MOST_RATIO = 100_000  # samples per symbol, with which the first filter's length grows
_REACH = 12  # symbols on each side of the pulse's peak
_ROOMY = 16  # samples per symbol, down to which a short filter, at an eighth of the cost, will do


class FrontEnd:
    """Mix a stream down to 0 Hz, pass it through the matched filter, and resample it.

    Output sample k belongs to the time ``k / output_rate`` after the first input sample, so there
    is no delay to subtract. The gain at the carrier is 1. How the stream is cut into blocks never
    changes one bit of the result, and a block that is refused leaves the stream as it was.

    Parameters
    ----------
    rate
        Of the input, in hertz: at least `symbol_rate`, and not necessarily a multiple of it.
    symbol_rate
        In hertz.
    rolloff
        Of the root-raised-cosine filter, 0 to 1. Input that is already at one sample per symbol
        is not filtered if `sps` is 1.
    carrier
        Where the signal is centred in the input, in hertz. In real audio, a negative one gives the
        mirrored spectrum of a lower sideband.
    sps
        Samples per symbol to give.
    branches
        Antennas. Above 1, samples end in an axis this long.

    Examples
    --------
    >>> front = FrontEnd(12_000, 2400, 0.35, carrier=1800)
    >>> tone = np.exp(2j * np.pi * 1800 / 12_000 * np.arange(1000))
    >>> samples = np.concatenate([front.process(tone), front.flush()])
    >>> len(samples), np.allclose(samples[50:350], 1, atol=1e-3)
    (400, True)
    """

    def __init__(
        self,
        rate: float,
        symbol_rate: float,
        rolloff: float,
        *,
        carrier: float = 0.0,
        sps: int = 2,
        branches: int = 1,
    ) -> None:
        rate, symbol_rate = check_rates(rate, symbol_rate)
        rolloff, carrier = number("rolloff", rolloff, 0, 1), number("carrier", carrier)
        sps = _checks.integer("sps", sps, 1, _core.MAX_BRANCHES)
        self._branches = _checks.integer("branches", branches, 1, _core.MAX_BRANCHES)
        if abs(carrier) > rate / 2:
            raise ValueError(
                f"carrier must be within half the sample rate, {rate / 2:g} Hz, got {carrier:g}: "
                "it is the signal's place in the recording, not the radio's frequency"
            )
        self._stages, self._output_rate = [], sps * symbol_rate
        ratio, shift = Fraction(rate) / Fraction(symbol_rate), Fraction(-carrier) / Fraction(rate)
        if (factor := ratio // _ROOMY) > 1:
            self._stages.append(
                Resampler.lowpass(
                    Fraction(factor),
                    0.5 / factor,
                    3 * factor,
                    9,
                    channels=self._branches,
                    shift=shift,
                )
            )
            ratio, shift = ratio / factor, Fraction(0)
        self._stages.append(
            Resampler.from_kernel(
                ratio / sps,
                lambda time: sample_pulse("rrc", rolloff, time / float(ratio)),
                reach=1 if ratio == sps == 1 else _REACH * float(ratio),
                taper=5,
                channels=self._branches,
                shift=shift,
            )
        )

    @property
    def output_rate(self) -> float:
        """In hertz: exactly ``sps * symbol_rate``."""
        return self._output_rate

    def process(self, block: ArrayLike) -> Array:
        """Take real or complex samples, and return the complex128 ones that they complete."""
        return self._run(_checks.samples("block", block, self._branches), last=False)

    def flush(self) -> Array:
        """End the stream and return its last samples. The next block starts a new stream."""
        return self._run(np.empty((0, self._branches), np.complex128), last=True)

    def reset(self) -> None:
        """Drop the stream."""
        for stage in self._stages:
            stage.reset()

    def _run(self, samples: Array, last: bool) -> Array:
        for stage in self._stages:
            samples = stage.process(samples)
            if last:
                samples = np.concatenate([samples, stage.flush()])
        return samples if self._branches > 1 else samples[:, 0]

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("a FrontEnd cannot be pickled or copied: make a new one")


def check_rates(rate: float, symbol_rate: float) -> tuple[float, float]:
    rate, symbol_rate = hertz("rate", rate), hertz("symbol_rate", symbol_rate)
    if not symbol_rate <= rate <= _MOST_RATIO * symbol_rate:
        raise ValueError(
            f"rate must be from 1 to {_MOST_RATIO:,} times the symbol rate of {symbol_rate:g} Hz, "
            f"got {rate:g} Hz"
        )
    return rate, symbol_rate
