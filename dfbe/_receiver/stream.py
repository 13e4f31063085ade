"""The state of one stream: its recent samples, their scores, and the candidates still open.

All work is done in chunks that are anchored at the stream's first sample, and each decision reads
only what its chunk had. That is why block sizes cannot change a result.
"""

from __future__ import annotations

import copy
import dataclasses
import itertools
from typing import Any

import numpy as np

from dfbe._burst import Burst
from dfbe._checks import Array
from dfbe._demodulator import MAX_LENGTH, Demodulator
from dfbe._receiver.conditioning import LEAST_SYMBOLS, Conditioning, View, find_disturbance
from dfbe._receiver.correlator import CONTEXT
from dfbe._receiver.fits import REACH
from dfbe._receiver.peak_selection import Candidate
from dfbe._receiver.plan import START_TOLERANCE, Options, Plan
from dfbe._receiver.residual import strict_snr_db
from dfbe._receiver.sample_buffer import SampleBuffer
from dfbe._receiver.verifier import Verdict

_NEVER = 1 << 62
_TIES = 2  # the most alternatives that are demodulated for one burst


class Stream:
    def __init__(self, options: Options, plan: Plan, demodulator: Demodulator) -> None:
        self._options, self._plan, self._demodulator = options, plan, demodulator
        correlator, sps = plan.correlator, options.sps
        self._margin = (demodulator.margin + START_TOLERANCE + 1) * sps
        self._patience = 2 * plan.length + self._margin

        self._received = 0
        self._valid = range(_NEVER)  # the stream's positions; its end is known only at flush
        self._position = -correlator.overlap  # of the next chunk
        self._free = -_NEVER  # the earliest start that no finished frame overlaps
        self._pool: list[Candidate] = []
        self._truncated: list[int] = []
        extra = correlator.hop + correlator.overlap + 2 * (CONTEXT + REACH) * sps
        self._memory = max(plan.lag + self._patience + self._margin, LEAST_SYMBOLS * sps) + extra
        self._samples = SampleBuffer(options.branches, self._memory, 0, "<c16")
        self._scores = SampleBuffer(
            correlator.series, plan.lag + correlator.lead + extra, self._position, "<f4"
        )
        self._conditioning: Conditioning | None = None  # while any sample kept is disturbed

    def process(self, block: Array) -> list[Burst]:
        """Take finite samples of shape (n, branches)."""
        correlator = self._plan.correlator
        bursts: list[Burst] = []
        while len(block):
            room = self._position + correlator.hop + correlator.overlap - self._received
            part, block = block[:room], block[room:]
            self._samples.view(self._received, self._received + len(part))[:] = part.T
            self._received += len(part)
            if len(part) == room:
                bursts += self._advance()
        return bursts

    def finish(self) -> tuple[list[Burst], list[int]]:
        """End the stream. Return its last bursts, and the starts of the frames it cut off."""
        self._valid = range(self._received)
        bursts: list[Burst] = []
        while self._position - self._plan.lag < self._received or self._pool:
            bursts += self._advance()
        return bursts, self._truncated

    def _advance(self) -> list[Burst]:
        """Search one chunk, and return the bursts that it settles."""
        plan, correlator = self._plan, self._plan.correlator
        position, context = self._position, CONTEXT * self._options.sps
        self._correlate()
        self._position += correlator.hop
        begin, frontier = position - plan.lag, self._position - plan.lag
        scores = self._scores.view(begin - context, frontier + context)
        found = correlator.peaks(scores)
        if self._conditioning and self._conditioning.end > begin - context:
            gains = self._conditioning.gains.view(begin - context, frontier + context)
            found += correlator.peaks(scores + gains)
        for peaks in found:
            self._pool = plan.selector.admit(self._pool, peaks, begin, self._free)
        complete = self._position - plan.length - self._margin
        if all(candidate.start > complete for candidate in self._pool):
            return []

        bursts = self._settle(complete, frontier)
        self._drop_before(max(self._free, frontier - self._patience))
        return bursts

    def _correlate(self) -> None:
        """Score the next chunk, and do so again without its disturbance if it has one."""
        correlator, position, sps = self._plan.correlator, self._position, self._options.sps
        stop = position + correlator.hop + correlator.overlap
        samples = self._samples.view(position, stop)
        excess = correlator.excess(samples, position, self._valid)
        correlator.accumulate(excess, position, self._scores)

        if self._conditioning and self._conditioning.end < stop - self._memory:
            self._conditioning = None
        end = min(stop, self._valid.stop)
        if end <= max(position, 0):
            return
        begin = max(min(position, end - LEAST_SYMBOLS * sps), 0)
        found = find_disturbance(self._samples.view(begin, end), sps)
        if found is None:
            return
        conditioning = self._conditioning or Conditioning(self._samples, self._scores)
        self._conditioning, conditioning.end = conditioning, end
        conditioning.disturbance.view(begin, end)[:] = found
        cleaned = samples - conditioning.disturbance.view(position, stop)
        gains = correlator.excess(cleaned, position, self._valid, centred=True) - excess
        correlator.accumulate(gains, position, conditioning.gains)

    def _views(self, begin: int, end: int) -> list[View]:
        """Return the samples as they are, and then without their disturbance if they have one."""
        plain = View(self._samples.view(begin, end), None, range(-begin, self._valid.stop - begin))
        if not self._conditioning or self._conditioning.end <= begin:
            return [plain]
        return [plain, plain._replace(disturbance=self._conditioning.disturbance.view(begin, end))]

    def _settle(self, complete: int, frontier: int) -> list[Burst]:
        """Demodulate the winners whose samples are all in, and which no later peak can displace.

        That is those up to `complete`, and far enough before `frontier`.
        """
        plan = self._plan
        outcomes: dict[int, Burst | int | None] = {}
        bursts, ties = [], 0

        def is_due(pair: tuple[Candidate, Candidate | None]) -> bool:
            winner, alternative = pair
            wait = plan.wait if winner.opens else plan.spacing
            latest = max(winner.start, (alternative or winner).start)
            return latest <= complete and winner.start <= frontier - wait

        def due() -> list[tuple[Candidate, Candidate | None]]:
            return list(itertools.takewhile(is_due, plan.selector.winners(self._pool, self._judge)))

        winners = due()
        while winners:
            if winners[0][0].start not in outcomes:
                outcomes |= self._demodulate([w for w, _ in winners if w.start not in outcomes])
            winner, alternative = winners.pop(0)
            outcome = outcomes[winner.start]
            if alternative and ties < _TIES and isinstance(outcome, Burst):
                if alternative.start not in outcomes:
                    outcomes |= self._demodulate([alternative])
                other = outcomes[alternative.start]
                if isinstance(other, Burst):
                    # Only the right start explains the data too.
                    stays = self._fit(outcome) >= self._fit(other)
                    self._pool.remove(alternative if stays else winner)
                    self._drop_before(self._free)
                    winners = due()
                    ties += 1
                    continue
            if isinstance(outcome, Burst):
                bursts.append(outcome)
            elif outcome is not None:
                self._truncated.append(outcome)
            self._free, ties = winner.start + plan.spacing + winner.stretch, 0
        return bursts

    def _fit(self, burst: Burst) -> float:
        begin = max(burst.start, 0)
        end = min(burst.start + self._plan.length, self._received)
        return strict_snr_db(burst, self._options, self._views(begin, end)[-1], begin)

    def _drop_before(self, start: int) -> None:
        self._pool = [candidate for candidate in self._pool if candidate.start >= start]

    def _judge(self, candidates: list[Candidate]) -> list[Verdict]:
        starts = np.array([candidate.start for candidate in candidates])
        cfos = np.array([candidate.cfo for candidate in candidates])
        begin = int(starts.min()) - REACH * self._options.sps
        views = self._views(begin, self._position + self._plan.correlator.overlap)
        pairs = zip(self._plan.verifiers, views, strict=False)
        verdicts = [verifier.judge(view, starts - begin, cfos) for verifier, view in pairs]
        # DC makes a step of the stream's first sample, which can pass for known symbols.
        return [
            each[-1] if start < -self._options.sps else max(each)
            for start, *each in zip(starts.tolist(), *verdicts, strict=True)
        ]

    def _demodulate(self, candidates: list[Candidate]) -> dict[int, Burst | int | None]:
        """Return the burst of each of `candidates`, which are in time order, by its start.

        A frame that outlasts the stream gives only its start, and one that began before it None.
        """
        plan, sps, end = self._plan, self._options.sps, self._valid.stop
        earliest = -sps - plan.first_data
        latest = end - plan.sent + min(MAX_LENGTH * sps, plan.sent // 2)
        stretches = {candidate.start: candidate.stretch for candidate in candidates}
        outcomes: dict[int, Burst | int | None] = {
            start: None if start < earliest else start for start in stretches
        }
        whole = [start for start, more in stretches.items() if earliest <= start <= latest - more]
        if not whole:
            return outcomes
        begin = max(whole[0] - self._margin, 0)
        samples = self._samples.view(begin, min(whole[-1] + plan.length + self._margin, end))
        tolerance = START_TOLERANCE * sps
        spans = [(start - begin - tolerance, start - begin + tolerance) for start in whole]
        bursts = self._demodulator.run_all(samples.T, spans, begin)
        least_tail = (self._options.precursors() + 1) * sps - 1
        for start, burst in zip(whole, bursts, strict=True):
            tail = max(burst.start - burst.taps_start, least_tail)
            is_cut = burst.start + plan.sent + stretches[start] - tail > end
            outcomes[start] = burst.start if is_cut else burst
        return outcomes

    def copy(self, *, to_finish: bool = False) -> Stream:
        twin = copy.copy(self)
        twin._pool = [dataclasses.replace(candidate) for candidate in self._pool]
        twin._truncated = []
        twin._samples = self._samples.copy(for_reading=to_finish)
        twin._scores = self._scores.copy()
        twin._conditioning = self._conditioning and self._conditioning.copy()
        return twin

    def save(self) -> dict[str, Any]:
        return {
            "received": self._received,
            "position": self._position,
            "free": self._free,
            "pool": [dataclasses.astuple(candidate) for candidate in self._pool],
            "samples": self._samples.save(),
            "scores": self._scores.save(),
            "conditioning": self._conditioning and self._conditioning.save(),
        }

    def load(self, state: dict[str, Any]) -> None:
        """Restore a saved stream into a new one.

        Version 1 had shorter buffers, the first tally's scores alone, no stretches and no
        conditioning. What it lacks is left at zero.
        """
        self._received, self._position = state["received"], state["position"]
        self._free = state["free"]
        self._pool = [Candidate(*fields) for fields in state["pool"]]
        self._samples.load({"series": self._options.branches, **state["samples"]})
        self._scores.load({"series": len(self._plan.correlator.cfos), **state["scores"]})
        if state.get("conditioning"):
            self._conditioning = Conditioning(self._samples, self._scores)
            self._conditioning.load(state["conditioning"])
