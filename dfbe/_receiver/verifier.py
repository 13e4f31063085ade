"""The second stage of the search: how unlikely it is that noise fits the known symbols so well.

In white noise of any level, the share of a group's energy that a least-squares fit leaves is a
beta variable. The mean share over the groups varies less than one beta variable with all their
degrees of freedom, so that one's tail bounds the chance of a false alarm. Evidence is minus the
logarithm of this chance. No single group can carry it, however clean or loud.

Tones, narrow-band noise and real-valued data have fewer degrees of freedom than white noise. So a
fit must also beat a linear prediction of the samples from their own past.

A long frame is fitted twice if its clock seems to be off: at its nominal times, and at those that
the drift gives.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dfbe import _core
from dfbe._checks import Array, FloatArray
from dfbe._demodulator import max_drift
from dfbe._receiver.conditioning import View
from dfbe._receiver.drift import DriftSearch
from dfbe._receiver.fits import Fits, Model

_FALSE_RATE = 2e-8  # bursts for each sample of white noise, by the union bound
_SLACK = 6.0  # nats of evidence waived against the prediction, which multipath also feeds
_WEAKEST = 0.85  # the most power that a fit may leave: a frame 7.5 dB below the noise
_OPENING = 10.0  # nats from the first group alone that show the frame to begin there
# Drift can make up for a start that is a period off, so it is believed only if it adds much.
_DRIFTED = 0.8  # the share of its evidence that a fit with drift keeps
_BATCH = 1 << 17  # values computed at a time
_SILENT = 1e-30  # the energy of a group of zeros
_TINY = float(np.finfo(np.float64).tiny)


class Verdict(NamedTuple):
    evidence: float  # in nats above the threshold; -inf refutes the candidate
    opens: bool  # whether the first known symbols are there by themselves
    stretch: int = 0  # the frame is at least so many samples longer than nominal; may be negative


class Verifier:
    """Tests `models` at each of `bins` carrier offsets, for a frame of `count` symbols.

    `real_data` is for BPSK and the like. A frame opens if a group of at most `opening` symbols at
    its start is there.
    """

    def __init__(
        self,
        models: list[Model],
        sps: int,
        bins: int,
        real_data: bool,
        drift: DriftSearch,
        count: int,
        opening: int,
    ) -> None:
        self._sps, self._real_data = sps, real_data
        self._drift, self._unseen_drift = drift, max_drift(count - drift.span)
        self._openers = [np.ptp(model.rows[0]) < opening for model in models]
        self._fits = Fits(models, _core.COLOUR_ORDER)
        looks = np.array([model.looks for model in models]) * bins * len(models)
        self._thresholds = np.log(looks / _FALSE_RATE)[:, None]
        self._past = self._fits.locate(models[0], np.arange(_core.COLOUR_ORDER + 1)).astype("i4")
        self._counts = models[0].counts.astype("i4")

    def judge(self, view: View, starts: Array, cfos: Array) -> list[Verdict]:
        """Test frames whose strongest paths start at `starts`."""
        verdicts = self._fit(view, starts, cfos, np.zeros(len(starts)))
        if not self._drift.most and not self._unseen_drift:
            return verdicts
        places = zip(starts.tolist(), cfos.tolist(), strict=True)
        drifts = np.array([self._drift.estimate(view, *place) for place in places])
        stretches = np.minimum(drifts, 0)  # unless a fit bears it out
        moved = np.flatnonzero(np.abs(drifts) > 1)
        slopes = drifts[moved] / max(self._drift.span, 1)
        looks = math.log(2 * self._drift.most + 1)
        for i, fit in zip(moved, self._fit(view, starts[moved], cfos[moved], slopes), strict=True):
            evidence = _DRIFTED * (fit.evidence - looks)
            if evidence > max(verdicts[i].evidence, 0):
                verdicts[i], stretches[i] = fit._replace(evidence=evidence), drifts[i]
        stretches = (stretches - self._unseen_drift) * self._sps
        pairs = zip(verdicts, stretches.tolist(), strict=True)
        return [verdict._replace(stretch=stretch) for verdict, stretch in pairs]

    def _fit(self, view: View, starts: Array, cfos: Array, slopes: Array) -> list[Verdict]:
        """Judge frames whose symbols each take longer than nominal by the share in `slopes`."""
        step, valid = max(_BATCH // (self._fits.size * len(view.samples)), 1), view.valid
        verdicts: list[Verdict] = []
        for i in range(0, len(starts), step):
            some = starts[i : i + step]
            local = self._gather(view, some, cfos[i : i + step], slopes[i : i + step])
            begin, end = (valid.start - some) // self._sps, (valid.stop - some) // self._sps
            verdicts += self._weigh(local, *self._fits.run(local, begin, end))
        return verdicts

    def _gather(self, view: View, starts: Array, cfos: Array, slopes: Array) -> Array:
        """Return a value for each symbol, scaled and with no offset: (time, antenna, start)."""
        times = self._fits.times[:, None]
        positions = times * self._sps + starts
        if slopes.any():
            positions += np.rint((times - self._drift.first) * self._sps * slopes).astype(np.intp)
        values = view.symbols(positions, self._sps)
        values *= 1 / np.abs(values).max(axis=(0, 1), initial=_TINY)
        if cfos.any():
            values *= np.exp(-2j * np.pi * times * cfos)
        local = np.zeros((len(times) + 1, len(values), len(starts)), np.complex64)
        local[:-1] = values.transpose(1, 0, 2)
        return local

    def _weigh(self, local: Array, left: Array, counts: Array, ranks: Array) -> list[Verdict]:
        if local.shape[1] > 1:
            antennas = _independent_antennas(local)
            counts, ranks = counts * antennas, ranks * antennas
        plain, opening = _evidence(left, counts, ranks)
        margins = plain - self._thresholds
        if margins.max() <= 0:
            return [Verdict(-np.inf, False)] * local.shape[2]

        unpredicted, realness = _core.measure_colour(local, self._past, self._counts)
        left, counts, ranks = left[0] / unpredicted, counts[0], ranks[0]
        guarded = _evidence(left, counts, ranks) / (1 + self._real_data * realness) + _SLACK
        passes = (margins > 0) & (guarded > self._thresholds)
        passes &= left * counts < _WEAKEST * (counts - ranks)
        # The prediction varies from one alignment to the next, so it has no say in their order.
        evidence = np.where(passes.any(axis=0), margins.max(axis=0), -np.inf)
        opens = (opening[self._openers] > _OPENING).any(axis=0)
        return list(map(Verdict, evidence.tolist(), opens.tolist()))


def _independent_antennas(local: Array) -> FloatArray:
    """Return how many antennas are worth counting: 1 if they are copies or one is far louder."""
    strengths = np.linalg.eigvalsh(np.einsum("tas,tbs->sab", local, local.conj())) + _SILENT
    return np.asarray(strengths.sum(axis=1) / strengths[:, -1], np.float64)


def _evidence(left: FloatArray, count: FloatArray, rank: FloatArray) -> FloatArray:
    """Return -ln P(beta(count - rank, rank) < left), by the saddle-point approximation."""
    mean = np.maximum(1 - rank / count, 1e-9)
    left = np.minimum(left, mean)
    exponent = count * mean * np.log(mean / left) + rank * np.log((1 - mean) / (1 - left))
    deviations = (mean - left) * np.sqrt(2 * np.pi * count / (mean * (1 - mean)))
    return np.asarray(exponent + np.log(np.maximum(deviations, 1)))
