"""One attempt at a frame: fits of the channel and decisions on the data, in turn."""

from __future__ import annotations

import math

import numpy as np

from dfbe import _core
from dfbe._checks import Array, FloatArray
from dfbe._demodulator import placement, whitening
from dfbe._demodulator.acquisition import Guess, coherent_rows
from dfbe._demodulator.basis import basis_for
from dfbe._demodulator.detector import Decisions, Detector
from dfbe._demodulator.settings import MARGIN, MAX_LENGTH, Settings

_FIRST_NOISE = 0.05  # of the signal's power
_BASIS_MISS = 0.02  # of the noise: the power that the basis may leave out
_ROUNDS = 3  # of refits that are always allowed; more follow while they remove doubt
_MOST_ROUNDS = 24
_DOPPLERS = 0.05 * 0.6 ** np.arange(20, -1, -1)  # the ladder that an unknown Doppler climbs


class Attempt:
    """Works on `samples` (symbols, branches), of which the rows in `valid` are real."""

    def __init__(
        self, settings: Settings, detector: Detector, samples: Array, valid: range, guess: Guess
    ) -> None:
        self._settings, self._detector = settings, detector
        self._samples, self._valid = samples, valid
        self._symbols = settings.symbols()
        self.offset, self.cfo = guess.offset, guess.cfo
        self._power = guess.power
        self._noise = np.full(len(guess.power), _FIRST_NOISE * guess.power.sum() / len(guess.power))
        self._local_power: Array | None = None
        self._given_length = settings.length
        self._rung = int(np.searchsorted(_DOPPLERS, 0.2 / min(settings.count, 1000)))
        self._lowest_rung = int(np.searchsorted(_DOPPLERS, 0.01 / settings.count))
        self._next_cfo = guess.cfo
        self.doubt = 1.0
        self._accept(self._fit(self._rung))

    @property
    def length(self) -> int:
        return int(self.fit.power.shape[1])

    def _doppler(self, rung: int) -> float:
        given = self._settings.doppler
        return float(_DOPPLERS[rung]) if given is None else given

    def _fit(self, rung: int) -> _core.Fit:
        settings = self._settings
        rows = settings.count + self._power.shape[1] - 1
        basis = basis_for(self._doppler(rung), rows, sharp=settings.doppler is not None)
        miss = _BASIS_MISS * sum(self._noise.tolist()) / float(self._power.sum())
        return _core.Fit(
            self._samples[self.offset : self.offset + rows],
            self._valid.start - self.offset,
            self._valid.stop - self.offset,
            self._symbols,
            MARGIN,
            basis.values,
            basis.size(miss),
            basis.spacing,
            basis.window,
            2 * math.pi * self._next_cfo,
            (2 * math.pi * settings.max_cfo) ** 2 / 3,
            POOL[settings.length is None],
            self._noise,
            self._power,
            self._local_power,
        )

    def _accept(self, fit: _core.Fit) -> None:
        """Take a fit's conclusions as the next one's assumptions."""
        self.fit, self.cfo = fit, self._next_cfo
        self._noise, self._power, self._local_power = fit.noise, fit.power, fit.local_power
        before, after = (1 / (1 + math.exp(min(-ratio, 50))) for ratio in fit.outside)
        self._symbols[1][:MARGIN], self._symbols[1][-MARGIN:] = before, after

        # Slow fading leaves a carrier offset in the residual. Fast fading takes it into the
        # taps, whose own mean rotation is random, so a given Doppler yields only to a clear one.
        given, rotation = self._settings.doppler, fit.rotation / (2 * math.pi)
        if given is not None and abs(rotation) * math.sqrt(2 * fit.freedom) < 2.5 * given:
            rotation = 0.0
        limit = 1.5 * self._settings.max_cfo
        cfo = self.cfo + fit.turn_step / (2 * math.pi) + rotation
        self._next_cfo = min(max(cfo, -limit), limit)

    def _refit(self, *, cautious: bool = False) -> None:
        """Fit again, at the Doppler of greatest evidence if none is given.

        A `cautious` choice is the fastest that the samples do not speak against, so that the
        taps are doubted far from the pilots.
        """
        best = self._fit(self._rung)
        if self._settings.doppler is None:
            slack = 1.0 * cautious
            first, top = self._rung, best.evidence
            for step in (1, -1):
                while self._lowest_rung <= self._rung + step < len(_DOPPLERS):
                    fit = self._fit(self._rung + step)
                    if fit.evidence < top - step * slack:
                        break
                    best, top = fit, max(top, fit.evidence)
                    self._rung += step
                if self._rung != first:
                    break
        self._accept(best)

    def _move(self, shift: int, power: FloatArray) -> bool:
        offset = self.offset + shift
        if offset < 0 or offset + self._settings.count + power.shape[1] - 1 > len(self._samples):
            return False
        self.offset, self._power, self._local_power = offset, power, None
        return True

    def _place(self, *, trim: bool) -> bool:
        """Move the tap window if it should be elsewhere. A fit must follow if it was."""
        coherent = coherent_rows(self._doppler(self._rung))
        if self._given_length is None:
            change = placement.resize(self.fit, coherent, self._detector.most_taps, trim=trim)
        else:
            change = placement.slide(self.fit, coherent)
        return change is not None and self._move(*change)

    def learn_from_pilots(self) -> None:
        self._place(trim=False)
        self._refit(cautious=True)
        for _ in range(3):
            if not self._place(trim=False):
                break
            self._refit(cautious=True)
        if self._settings.doppler is None:
            self._refit(cautious=True)

    def _decide(self) -> None:
        self.decisions: Decisions = self._detector.search(self.fit)
        settings = self._settings
        doubt = _core.believe(
            self._symbols, MARGIN, settings.known, *self.decisions, settings.points
        )
        self.doubt = doubt / max(len(settings.data), 1)

    def learn_from_data(self) -> None:
        self._decide()
        for round_ in range(1, _MOST_ROUNDS + 1):
            indices, doubt = self.decisions.indices, self.doubt
            self._refit(cautious=doubt > 0.3)
            moved = round_ <= 2 * _ROUNDS and self._place(trim=True)
            if moved:
                self._refit()
            self._decide()
            settled = not moved and indices.tobytes() == self.decisions.indices.tobytes()
            stalled = round_ >= _ROUNDS and not moved and self.doubt > 0.95 * doubt - 1e-3
            if (settled and self.doubt < 0.05) or stalled:
                break

    def whiten(self) -> bool:
        """Go on with the noise whitened, if it is not white. Returns whether it was not."""
        sps = self._settings.sps
        taps = whitening.design(self.fit, sps, self.cfo)
        if taps is None:
            return False
        branches, length = self._power.shape
        extra = min(-(-(len(taps) - 1) // sps), self._detector.most_taps - length, MAX_LENGTH)
        spread = np.abs(taps[::sps]) ** 2
        power = np.array([np.convolve(row, np.resize(spread, extra + 1)) for row in self._power])
        if not self._move(0, power + power.sum() / (100 * branches * length)):
            return False
        self._samples = whitening.apply(taps, self._samples, sps)
        self._valid = range(self._valid.start + extra, self._valid.stop)
        self._refit()
        self._refit()
        self.learn_from_data()
        return True

    def refit_on(self, other: Attempt) -> None:
        """Fit again with the decisions of another attempt."""
        self._symbols = other._symbols
        self._accept(self._fit(self._rung))


POOL = [0.5, 0.0]
