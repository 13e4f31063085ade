"""Peak selection: choosing among candidates that overlap.

A frame also matches its own repeats, sidelobes and data, only less well. So the best candidate
wins and silences all that overlap it. Verifying is dear, and is spent only on those that lead by
the correlator's score or come close.
"""

from __future__ import annotations

import bisect
import dataclasses
import math
import operator
from collections.abc import Callable

import numpy as np

from dfbe._demodulator import max_drift
from dfbe._receiver.correlator import Peaks
from dfbe._receiver.verifier import Verdict

_CELLS = 4  # to a frame's length
# Candidates kept of each tally, so that their number does not grow with the frame. The second
# tells neighbouring periods apart less well.
_PER_CELL = (4, 8)
_NATS = 12.0  # about the evidence in a score of 1
_LEAST_BAR = 1e-9  # which keeps a candidate from winning, but not from being verified
_ALIKE = 0.8  # of the evidence: what the rounding of a drift can cost
_TIE = 6.0  # nats, within which the known symbols do not settle a choice


@dataclasses.dataclass(slots=True)
class Candidate:
    start: int
    score: float
    cfo: float
    rank: float  # the score, and once verified the evidence too
    verified: bool = False
    opens: bool = False
    stretch: int = 0  # as in its verdict
    tally: int = 0  # as in its peaks


_RANK, _START = operator.attrgetter("rank"), operator.attrgetter("start")


class PeakSelector:
    """For frames that start at least `spacing` samples apart, scored from `pieces` pieces.

    The demodulator finds the same frame from starts that are at most `tolerance` samples apart.
    A frame is `periodic` if it is very long, and nothing but the lack of probes marks its start.
    """

    def __init__(self, spacing: int, pieces: int, tolerance: int, periodic: bool) -> None:
        self._spacing, self._tolerance, self._periodic = spacing, tolerance, periodic
        self._drift = max_drift(spacing)
        self._close = 1 - 0.35 / math.sqrt(pieces)

    def admit(self, pool: list[Candidate], peaks: Peaks, origin: int, free: int) -> list[Candidate]:
        """Return `pool` with those of `peaks`, counted from `origin`, that have a chance.

        None starts before `free`. A peak is dropped at once only for a far better one nearby,
        which cannot be a sidelobe of the neighbouring frame.
        """
        places, reach = peaks.centres, self._spacing // 3
        scores = np.append(peaks.scores * (peaks.starts + origin >= free), 0)
        bounds = np.searchsorted(places, places[:, None] + (-reach, reach + 1))
        keep = scores[:-1] > self._close * np.maximum.reduceat(scores, bounds.ravel())[::2]
        kept = scores[:-1][keep].tolist()
        starts, cfos = (peaks.starts[keep] + origin).tolist(), peaks.cfos[keep].tolist()
        unique = {candidate.start: candidate for candidate in pool}
        for candidate in map(Candidate, starts, kept, cfos, kept):
            candidate.tally = peaks.tally
            if unique.setdefault(candidate.start, candidate).rank < candidate.rank:
                unique[candidate.start] = candidate
        cells: dict[tuple[int, int], list[Candidate]] = {}
        for candidate in unique.values():
            place = candidate.tally, candidate.start * _CELLS // self._spacing
            cells.setdefault(place, []).append(candidate)
        for (tally, _), cell in cells.items():
            if len(cell) > _PER_CELL[tally]:
                cell.sort(key=lambda candidate: -candidate.score)
                del cell[_PER_CELL[tally] :]
        return [candidate for cell in cells.values() for candidate in cell]

    def winners(
        self, pool: list[Candidate], judge: Callable[[list[Candidate]], list[Verdict]]
    ) -> list[tuple[Candidate, Candidate | None]]:
        """Return the verified winners in time order, each with any alternative that ties with it.

        Refuted candidates are removed from `pool`.
        """
        rounds = 0
        while True:
            winners, losers, pending = self._round(pool)
            if not pending:
                if self._periodic and self._promote_earliest(winners, losers):
                    continue
                ties = self._find_ties(winners, losers)
                return [(winner, ties.get(i)) for i, winner in enumerate(winners)]
            rounds += 1
            if rounds > 2:
                pending = [candidate for candidate in pool if not candidate.verified]
            for candidate, verdict in zip(pending, judge(pending), strict=True):
                candidate.verified, candidate.opens = True, verdict.opens
                candidate.stretch = verdict.stretch
                candidate.rank += verdict.evidence / _NATS
            pool[:] = [candidate for candidate in pool if candidate.rank > 0]

    def _promote_earliest(self, winners: list[Candidate], losers: list[Candidate]) -> bool:
        """Let each frame that drifts start at its earliest probe. Return whether any has moved.

        The rounding of its drift changes its evidence by more than one probe does.
        """
        moved = False
        for winner in winners:
            alike = [
                candidate
                for candidate in (winner, *losers)
                if candidate.opens
                and abs(candidate.start - winner.start) < self._spacing // _CELLS
                and candidate.rank > _ALIKE * winner.rank
            ]
            earliest = min(alike, key=_START, default=winner)
            if abs(winner.stretch) >= self._tolerance and earliest.rank < winner.rank:
                earliest.rank, winner.rank, moved = winner.rank, earliest.rank, True
        return moved

    def _find_ties(self, winners: list[Candidate], losers: list[Candidate]) -> dict[int, Candidate]:
        """Return the best of the ranked `losers` that ties with each winner, by its index."""
        ties: dict[int, Candidate] = {}
        starts, reach = list(map(_START, winners)), self._spacing // 2
        for loser in losers:
            i = min(bisect.bisect(starts, loser.start - reach), len(starts) - 1)
            nearby = self._tolerance < abs(starts[i] - loser.start) <= reach
            if nearby and loser.rank > winners[i].rank - _TIE / _NATS:
                ties.setdefault(i, loser)
        return ties

    def _round(self, pool: list[Candidate]) -> tuple[list[Candidate], ...]:
        """Return the present winners, the verified losers, and those yet to be verified."""
        spacing, close = self._spacing, self._close
        starts: list[float] = [-math.inf, math.inf]
        ends, bars = starts.copy(), [0.0, 0.0]
        winners, losers, pending = [], [], []
        for candidate in sorted(pool, key=_RANK, reverse=True):
            start, end = candidate.start, candidate.start + spacing + candidate.stretch
            i = bisect.bisect(starts, start)
            before = bars[i - 1] if start < ends[i - 1] else 0
            after = bars[i] if starts[i] < end else 0
            # Only its verdict can tell whether a frame is short enough to end in time.
            if after and not candidate.verified and starts[i] >= end - self._drift:
                after = _LEAST_BAR
            if not before and not after:
                starts.insert(i, start)
                ends.insert(i, end)
                bars.insert(i, close * candidate.score)
                winners.append(candidate)
            elif candidate.verified:
                losers.append(candidate)
            if not candidate.verified and before <= candidate.score >= after:
                pending.append(candidate)
        return sorted(winners, key=_START), losers, pending
