"""Takes a frame from samples to a `Burst`."""

from __future__ import annotations

import copy
import math

import numpy as np

from dfbe._burst import Burst
from dfbe._checks import Array
from dfbe._demodulator.acquisition import Acquisition
from dfbe._demodulator.attempt import Attempt
from dfbe._demodulator.detector import Decisions, Detector
from dfbe._demodulator.settings import MAX_LENGTH, REACH, Settings
from dfbe._frame import Frame

_CONFIDENT = 0.01  # the mean variance of the decisions, under which no other offset is tried
_RIVAL_HANDICAP = 4.0  # nats, for not being the likeliest guess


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
        self._constellation = frame.constellation
        self._settings = Settings(frame, sps, branches, channel_length, doppler, max_cfo)
        self._acquisition = Acquisition(self._settings)
        self._detector = Detector(self._settings, method)
        self.margin = 2 * REACH if channel_length is None else min(channel_length, MAX_LENGTH) + 8

    def run(self, samples: Array, first: int, last: int, origin: int = 0) -> Burst:
        """Demodulate the frame whose strongest path starts from sample `first` to `last`.

        `samples` are finite, of shape (n, branches), and those outside count as missing. The
        burst's positions count from `origin`, the number of the first of them.
        """
        sps = self._settings.sps
        begin = first - self.margin * sps
        symbols = (last - first) // sps + self._settings.count + 2 * self.margin
        rows, valid, scale = self._cut(samples, begin, symbols)

        best, best_score = None, -math.inf
        latest = self.margin + (last - first) // sps
        for guess, needed in self._acquisition.guesses(rows, self.margin, latest):
            if best and not needed and best.doubt < _CONFIDENT:
                break
            attempt = Attempt(self._settings, self._detector, rows, valid, guess)
            attempt.learn_from_pilots()
            attempt.learn_from_data()
            score = _score(attempt) - _RIVAL_HANDICAP * bool(best)
            if best is None or score > best_score:
                best, best_score = attempt, score
        assert best is not None

        deciding = best
        if sps > 1 or self._settings.length is None:
            whitened = copy.copy(best)
            if whitened.whiten():
                deciding = whitened
                best.refit_on(whitened)
        decisions = self._detector.conclude(deciding.fit, deciding.decisions)
        return self._burst(best, decisions, origin + begin, scale)

    def _cut(self, samples: Array, begin: int, symbols: int) -> tuple[Array, range, float]:
        """Return rows of one symbol each at about unit power, which of them exist, and the scale."""
        sps, antennas = self._settings.sps, self._settings.antennas
        flat = np.zeros((symbols * sps, antennas), np.complex128)
        low, high = max(-begin, 0), max(min(len(samples) - begin, len(flat)), 0)
        flat[low:high] = samples[begin + low : begin + high]
        rows = flat.reshape(symbols, sps * antennas)
        edge = (symbols - self._settings.count // 2) // 2
        parts = rows[edge : symbols - edge + 1].view(np.float64)
        scale = float(np.abs(parts).mean()) * 2 or float(np.abs(flat).max()) or 1.0
        values = rows.view(np.float64)
        values /= scale
        np.clip(values, -1e6, 1e6, out=values)
        return rows, range(-(-low // sps), high // sps), scale

    def _burst(self, attempt: Attempt, decisions: Decisions, begin: int, scale: float) -> Burst:
        settings, fit = self._settings, attempt.fit
        sps, length = settings.sps, attempt.length
        # Branches are the phases of a symbol, each with all antennas.
        power = np.square(fit.taps.view(np.float32)).sum(axis=0, dtype=np.float64)
        power = power.reshape(sps, settings.antennas, length, 2).sum(axis=(1, 3))
        taps_start = begin + attempt.offset * sps
        signal = float(power.sum()) / len(fit.taps) * settings.energy
        noise = sum(fit.noise.tolist())
        indices = decisions.indices[settings.data]
        taps = fit.taps * np.float32(scale / settings.unit)
        return Burst(
            start=taps_start + int(power.T.argmax()),
            symbols=self._constellation.points.astype(np.complex64)[indices],
            bits=self._bits(indices),
            soft=decisions.soft[settings.data] * np.float32(settings.unit),
            taps=taps if len(fit.noise) > 1 else taps[:, 0],
            taps_start=taps_start,
            noise_var=noise / len(fit.noise) * scale**2,
            snr_db=10 * math.log10(max(signal / noise, 1e-10)),
            cfo=attempt.cfo,
        )

    def _bits(self, indices: Array) -> Array:
        shifts = np.arange(self._constellation.bits_per_symbol - 1, -1, -1)
        return np.asarray((indices[:, None] >> shifts & 1).astype(np.uint8).ravel())


def _score(attempt: Attempt) -> float:
    """Return how much better the attempt explains its samples than noise of their power does."""
    fit = attempt.fit
    used = np.count_nonzero(fit.weight)
    power = float(np.vdot(fit.detector_samples, fit.detector_samples).real) / max(used, 1)
    return fit.evidence + used * (math.log(power + 1e-30) + 1)
