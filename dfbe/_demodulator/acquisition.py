"""First guesses at a frame's delay, tap window and carrier offset, from its known symbols.

The known symbols are cut into pieces, too short for the carrier to turn much. Each is correlated
with the samples at every delay. Pieces add up coherently, for each trial offset, over as long as
the channel can be trusted to last, and such groups add up in power.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dfbe._checks import Array, FloatArray
from dfbe._demodulator.settings import REACH, Settings

_CORE = 4  # taps that locate a channel of unknown length
_GUARD = 2  # taps added on each side of those that stand out
_CLEAR = 3.0  # a difference in score, roughly in nats, that settles a choice
_CLOSE = 0.93  # a rival delay with this share of the best score is tried too


class Guess(NamedTuple):
    offset: int  # the sample, in symbols, of the first tap for the first symbol
    power: FloatArray  # (branches, L)
    cfo: float


def coherent_rows(doppler: float) -> int:
    """Return how many symbols a tap keeps its phase for."""
    return max(4, int(0.35 / max(doppler, 0.35 / 1024)))


class Acquisition:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.reach = REACH if settings.length is None else settings.length - 1
        span = 256 if settings.doppler is None else coherent_rows(settings.doppler)
        piece = max(1, min(16, span, int(0.125 / max(settings.max_cfo, 1e-3))))
        times = np.flatnonzero(settings.pilots)
        groups = [_cut(group, piece) for group in _cut(times, span)]
        index = np.zeros((len(groups), max(map(len, groups)), piece), np.intp)
        weights = np.zeros(index.shape, np.complex128)
        centres = np.zeros(index.shape[:2])
        for g, pieces in enumerate(groups):
            norm = np.linalg.norm(settings.pilots[np.concatenate(pieces)])
            for p, part in enumerate(pieces):
                index[g, p] = np.resize(part, piece)
                weights[g, p, : len(part)] = settings.pilots[part].conj() / norm
                centres[g, p] = part.mean() - pieces[0][0]
        longest = max(pieces[-1][-1] - pieces[0][0] + 1 for pieces in groups)
        steps = math.ceil(6 * longest * settings.max_cfo)
        self._cfos = np.linspace(-settings.max_cfo, settings.max_cfo, 2 * steps + 1)
        self._turns = np.exp(-2j * np.pi * self._cfos[:, None] * centres[:, None, :])
        self._index, self._weights = index, weights[:, :, None, :]
        self._shares = (weights != 0).ravel() / len(times)
        self._energy = float(np.sum(np.abs(settings.pilots) ** 2))
        self._extent = int(times[-1] - times[0])
        self._groups = len(groups)

    def _correlate(self, samples: Array, first: int, lags: int) -> tuple[FloatArray, FloatArray]:
        """Return the power (cfo, lag, branch), and the mean power of the samples (lag,)."""
        width = lags * samples.shape[1]
        shifted = np.ndarray(
            (self._settings.count, width),
            samples.dtype,
            samples,
            first * samples.strides[0],
            samples.strides,
        )
        power = np.zeros((len(self._cfos), 2 * width))
        level = np.zeros(2 * width)
        step = max(1, (1 << 16) // (width * max(self._index[0].size, len(self._cfos))))
        for g in range(0, self._groups, step):
            seen = shifted[self._index[g : g + step]]
            sums = self._turns[g : g + step] @ (self._weights[g : g + step] @ seen)[:, :, 0]
            power += np.square(sums.view(np.float64)).sum(axis=0)
            shares = self._shares[g * self._index[0].size :][: seen.size // width]
            level += shares @ np.square(seen.view(np.float64)).reshape(len(shares), -1)
        power = (power[:, ::2] + power[:, 1::2]).reshape(len(power), lags, -1)
        return power, level.reshape(lags, -1).sum(axis=1) / samples.shape[1]

    def guesses(self, samples: Array, first: int, last: int) -> Iterator[tuple[Guess, bool]]:
        """Yield guesses for a frame whose strongest path starts from row `first` to `last`.

        The likeliest comes first. Each comes with whether it is worth trying even after an
        earlier one gave confident decisions.
        """
        core = self._settings.length or _CORE
        lags = last - first + 1 + 2 * self.reach
        power, level = self._correlate(samples, first - self.reach, lags)
        # A loud neighbour must not win by its power, nor a stretch of silence by the lack of it.
        level = np.maximum(level, max(np.sort(level)[lags // 2], 1e-300))
        profiles = power.sum(axis=2) / level
        lowest = self.reach - core + 1
        sums = np.cumsum(profiles, axis=1) - profiles
        starts = slice(lowest, lags - self.reach)
        scores = (np.cumsum(profiles, axis=1)[:, core - 1 :] - sums[:, : lags - core + 1])[
            :, starts
        ]
        by_start = scores.max(axis=0)

        def guess(start: int, trial: int, cfo: float) -> Guess:
            begin, end = lowest + start, lowest + start + core
            if self._settings.length is None:
                begin, end = self._extend(profiles[trial], begin, end, power.shape[2])
            excess = power[trial, begin:end].T - self._groups * level[begin:end]
            floor = self._groups * level[begin:end]
            return Guess(
                first - self.reach + begin,
                np.divide(np.maximum(excess, floor), self._energy, order="C"),
                cfo,
            )

        start = int(by_start.argmax())
        offsets = self._offsets(scores[:, start])
        yield guess(start, *next(offsets)), True
        best = by_start[start]
        by_start[max(start - core - _CORE, 0) : start + core + _CORE + 1] = 0
        rival = int(by_start.argmax())
        if by_start[rival] > _CLOSE * best:
            yield guess(rival, *next(self._offsets(scores[:, rival]))), True
        for trial, cfo in offsets:
            yield guess(start, trial, cfo), False

    def _extend(self, profile: FloatArray, begin: int, end: int, branches: int) -> tuple[int, int]:
        """Widen a window around its peak to the taps that stand out next to it."""
        terms = self._groups * branches
        peak = begin + int(profile[begin:end].argmax())
        strong = profile > max(terms + 4 * math.sqrt(terms * branches), 0.05 * profile[peak])
        lags = [peak, *(int(lag) for lag in np.flatnonzero(strong) if abs(lag - peak) <= _CORE)]
        return max(min(lags) - _GUARD, 0), min(max(lags) + _GUARD + 1, len(profile))

    def _offsets(self, scores: FloatArray) -> Iterator[tuple[int, float]]:
        """Yield trial carrier offsets, each with the index of the nearest on the grid.

        Many signals have had their offset removed, and fast fading hides it from the pilots. So
        none comes first, unless it is clearly worse.
        """
        values, zero, best = scores.tolist(), len(scores) // 2, int(scores.argmax())
        step = 2 * self._settings.max_cfo / max(len(values) - 1, 1)
        shift = 0.0
        if 0 < best < len(values) - 1:
            left, top, right = values[best - 1 : best + 2]
            shift = (right - left) / max(4 * top - 2 * (left + right), 1e-300)
        found = [(best, (best + shift - zero) * step), (zero, 0.0)]
        if values[best] - values[zero] < _CLEAR:
            found.reverse()
        yield found[0]

        doppler = self._settings.doppler
        if not step or (doppler is not None and doppler * self._extent < 0.5):
            return
        apart = max(0.4 * (doppler or 0), 0.25 / max(self._extent, 1))
        if doppler is None:
            if abs(found[0][1] - found[1][1]) > apart:
                yield found[1]
            return
        most = int(self._settings.max_cfo / apart)
        rivals = [(round(k * apart / step) + zero, k * apart) for k in range(-most, most + 1)]
        rivals.sort(key=lambda rival: -values[rival[0]])
        likely = (
            (trial, cfo)
            for trial, cfo in rivals
            if abs(cfo - found[0][1]) > apart / 2 and values[best] - values[trial] < 2 * _CLEAR
        )
        yield from itertools.islice(likely, 4)


def _cut(times: Array, span: int) -> list[Array]:
    """Cut sorted times into runs of at most `span`, sharing out the length of a longer run."""
    parts: list[Array] = []
    while len(times):
        size = int(np.searchsorted(times, times[0] + span))
        unbroken = int(
            np.count_nonzero(times[: 2 * span] - times[0] == np.arange(2 * span)[: len(times)])
        )
        if size < unbroken < 2 * span:
            size = (unbroken + 1) // 2
        parts.append(times[:size])
        times = times[size:]
    return parts
