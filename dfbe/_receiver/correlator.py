"""The first stage of the search: a cheap score for every sample as the start of a frame.

The known symbols are cut into pieces, short enough to survive fading and carrier offset. Each is
correlated with the samples, and the squared result is divided by the energy of the samples under
it, so that noise of any level gives 1 on average. The excess over 1 is added up over the pieces,
and then over windows of neighbouring delays, which collect a multipath channel's energy. In white
noise a window's sum is close to a scaled beta variable, which gives its threshold.

If the clock is off, the late pieces of a very long frame land outside the window of the early
ones. Such a frame gets a second score from its first pieces alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from dfbe._checks import Array
from dfbe._demodulator import max_drift
from dfbe._receiver.pilots import Pilots, cut, has_mean, outermost
from dfbe._receiver.sample_buffer import SampleBuffer

_CHUNK = 8192  # samples at a time: with fewer, NumPy's cost for each call takes over
_TEMPLATES = 6  # distinct pieces, each of which costs an inverse FFT
_USES = 24  # of repeated pieces, each of which costs an addition
_BIN = 0.65  # cycles of phase over a piece between trial offsets; half of it loses 1.5 dB
_PASS_RATE = 2e-5  # of noise, for each window, if the frame has one piece
_FLOOR = 1e-11  # of the peak power: below it a correlation is the FFT's rounding error
_ALIKE = 0.7  # of the best score where probes begin, which places a start only to a few periods
_WIDEST = 16  # delays in a window
_SPLITS = {2: (1, 1), 4: (2, 2), 6: (4, 2), 8: (4, 4), 12: (8, 4), _WIDEST: (8, 8)}

CONTEXT = 2 * _WIDEST + 2
"""The symbols on each side of a start that decide whether it is a peak."""


class Peaks(NamedTuple):
    centres: Array  # of the windows, in rising order
    starts: Array  # the strongest delay near each
    scores: Array  # 1 is the threshold
    cfos: Array
    tally: int  # which of the scores they are from


_Use: TypeAlias = tuple[int, int]  # a piece's template and time


class _Tally(NamedTuple):
    """A score that adds up some of the pieces."""

    uses: list[_Use]
    thresholds: dict[int, float]  # by the width of the window
    weight: float  # gives a frame the score that all the pieces would


class Correlator:
    """Scores chunks of samples, and picks the peaks. It keeps no state.

    Attributes
    ----------
    hop
        The starts that one chunk scores.
    overlap
        The further samples that it reads.
    cfos
        The trial carrier offsets.
    pieces
        How many pieces add up to a score.
    series
        The scores of a start: at each trial offset, its tallies and any sum against it.
    lead
        How far past a chunk the starts lie that it says anything of.
    """

    def __init__(
        self, pilots: Pilots, sps: int, antennas: int, length: int | None, max_cfo: float
    ) -> None:
        from scipy import fft

        self._fft, self._sps = fft, sps
        templates, self._uses = _choose(pilots)
        self._extents = [len(template) for template in templates]
        longest = max(self._extents)
        bins = max(math.ceil(2 * max_cfo * longest / _BIN), 1)
        self.cfos = max_cfo * (2 * np.arange(bins) + 1 - bins) / bins
        self.pieces = len(self._uses)

        self._reach = (longest - 1) * sps
        self._size = max(1 << (8 * self._reach).bit_length(), 256)
        self._step = self._size - self._reach
        self.hop = max(_CHUNK // self._size, 1) * self._step
        self.overlap = self._reach + sps - 1
        self._spectra = self._centred_spectra = self._transform(templates)
        if pilots.has_mean:
            centred = [t - t.mean() if has_mean(t) else t for t in templates]
            self._centred_spectra = self._transform([t / np.linalg.norm(t) for t in centred])

        self._radius = max(min(_WIDEST // 2, len(pilots.known) // 2 - 1), 1)
        # More known symbols are dearer to verify, and stand out further.
        rate = _PASS_RATE / np.clip(len(pilots.times) / pilots.piece, 1, 3) ** 4 / bins
        widths = [
            width
            for width in (1, *_SPLITS)
            if width == 1 or width < min(2 * (length or _WIDEST) + sps - 1, pilots.run)
        ]
        self._tallies: list[_Tally] = []
        heights = []
        early, before = _early(self._uses)
        for uses in filter(None, [self._uses, early]):
            used = [templates[template] for template, _ in uses]
            thresholds = {width: _threshold(used, antennas, width, rate) for width in widths}
            heights.append(sum(map(len, used)) / thresholds[widths[-1]])
            self._tallies.append(_Tally(uses, thresholds, max(heights[0] / heights[-1], 1)))
        self.lead = max([0, *(-time * sps for _, time in before)])
        self._sums = list(filter(None, [self._uses, early, before]))
        self.series = len(self._sums) * bins

    def _transform(self, templates: list[Array]) -> Array:
        spread = np.zeros((len(templates), len(self.cfos), 1, self._size), np.complex128)
        for padded, template in zip(spread, templates, strict=True):
            phasors = np.exp(2j * np.pi * self.cfos[:, None] * np.arange(len(template)))
            shifted = template * phasors * math.sqrt(len(template))
            padded[:, 0, : len(template) * self._sps : self._sps] = shifted
        return np.asarray(self._fft.fft(spread).conj(), np.complex64)

    def excess(self, samples: Array, position: int, valid: range, centred: bool = False) -> Array:
        """Return how well each template matches along one chunk: (templates, cfos, hop).

        `samples` (antennas, hop + overlap) begin at `position`. Only `valid` positions exist.
        They are `centred` if their DC is removed, and with it any mean of the known symbols.
        """
        hop = self.hop
        # A piece that is mostly outside the stream says nothing either way.
        first = max(valid.start - self._reach // 2 - position, 0)
        last = min(valid.stop - self._reach // 2 - position, hop)
        if first >= last:
            return np.zeros((*self._spectra.shape[:2], hop), np.float32)
        excess = self._correlate(samples, self._centred_spectra if centred else self._spectra)
        if last - first < hop:
            excess[..., :first] = excess[..., last:] = 0
        return excess

    def accumulate(self, excess: Array, position: int, scores: SampleBuffer) -> None:
        """Add to `scores` what the pieces that begin in one chunk say of their frames' starts."""
        sps, hop = self._sps, self.hop
        latest = self._uses[-1][1] * sps
        view = scores.view(position - latest, position + hop + self.lead)
        bins = len(self.cfos)
        for i, uses in enumerate(self._sums):
            for template, time in uses:
                begin = latest - time * sps
                target = view[i * bins : (i + 1) * bins, begin : begin + hop]
                target += excess[template]

    def _correlate(self, samples: Array, spectra: Array) -> Array:
        """Return each template's normalized power, less 1: (templates, cfos, hop)."""
        sps, hop = self._sps, self.hop
        parts = samples.view(np.float64)
        peak = max(parts.max(), -parts.min())
        shape = (*self._spectra.shape[:2], hop)
        if peak < np.finfo(np.float64).tiny:
            return np.full(shape, -1, np.float32)
        # The offset keeps the squares of vanishing samples from being denormal, which is slow.
        scaled = (parts * (1 / peak) + 1e-12).astype(np.float32).view(np.complex64)
        count = hop + self._reach
        summed = scaled[:, :count]
        for phase in range(1, sps):
            summed = summed + scaled[:, phase : phase + count]

        power: Array | None = None
        for antenna in summed:
            blocks = np.ndarray(
                (hop // self._step, self._size), antenna.dtype, antenna, 0, (8 * self._step, 8)
            )
            products = spectra * self._fft.fft(blocks)
            magnitudes = np.abs(self._fft.ifft(products, overwrite_x=True))
            term = np.square(magnitudes[..., : self._step])
            power = term if power is None else power + term
        assert power is not None
        power = power.reshape(shape)

        energy = np.square(np.abs(summed)).sum(axis=0) + np.float32(_FLOOR)
        running = np.zeros((-(-count // sps) + 1) * sps)
        running[sps : sps + count] = energy
        running = running.reshape(-1, sps).cumsum(axis=0).ravel()
        gains = {
            extent: 1 / (running[extent * sps :][:hop] - running[:hop]).astype(np.float32)
            for extent in set(self._extents)
        }
        for values, extent in zip(power, self._extents, strict=True):
            values *= gains[extent]
        power -= 1
        return power

    def peaks(self, scores: Array) -> list[Peaks]:
        """Return the starts that stand out, for each tally that has any.

        `scores` (series, n) include the context on each side, and the positions do not.
        """
        bins = len(self.cfos)
        whole, *early = (scores[i : i + bins] for i in range(0, self.series, bins))
        found = [self._peaks(0, whole), self._peaks(1, *early) if early else None]
        return [peaks for peaks in found if peaks]

    def _peaks(self, index: int, scores: Array, against: Array | None = None) -> Peaks | None:
        sps, tally = self._sps, self._tallies[index]
        sums = _window_sums(scores, sps)
        passed = [width for width, least in tally.thresholds.items() if sums[width].max() > least]
        if not passed:
            return None

        # A tone raises every delay alike, so a window must also rise above those beside it.
        edge, radius = (CONTEXT - self._radius) * sps, self._radius * sps
        count = scores.shape[1] - 2 * edge
        before = sums[_WIDEST][:, edge - 3 * _WIDEST // 2 * sps :][:, :count]
        after = sums[_WIDEST][:, edge + _WIDEST // 2 * sps :][:, :count]
        ripple = np.float32(2 * math.sqrt(_WIDEST * len(tally.uses)))  # of a widest window
        background = np.maximum(np.minimum(before, after) - ripple, 0)
        best = np.zeros_like(background)
        if against is not None:
            # Those pieces have drifted a little too, so theirs is the wider window.
            passed = [width for width in passed if width <= _WIDEST // 2]
            against = _window_sums(against, sps)[_WIDEST][:, edge - _WIDEST // 2 * sps :][:, :count]
        for width in passed:
            centred = sums[width][:, edge - width // 2 * sps :][:, :count]
            height = centred - background * np.float32(width / _WIDEST)
            if against is not None:
                height -= np.maximum(against, 0)
            np.maximum(best, height * np.float32(1 / tally.thresholds[width]), out=best)

        heights = best.max(axis=0)
        highest, covered = heights, 1
        while covered <= 2 * radius:
            shift = min(covered, 2 * radius + 1 - covered)
            highest, covered = np.maximum(highest[:-shift], highest[shift:]), covered + shift
        inner = heights[radius:-radius]
        centres = np.flatnonzero((inner > 1) & (inner == highest))
        bins = best[:, centres + radius].argmax(axis=0)
        # A sidelobe at the window's edge can outdo every path, so the middle is favoured.
        offsets = np.arange(-radius, radius + 1)
        near = scores[bins[:, None], centres[:, None] + (offsets + CONTEXT * sps)]
        strongest = (near * (1.5 * radius - np.abs(offsets))).argmax(axis=1) + centres - radius
        found = inner[centres] * tally.weight
        if against is not None and len(found):
            found[found > _ALIKE * found.max()] = found.max()
        return Peaks(centres, strongest, found, self.cfos[bins], index)


def _window_sums(scores: Array, sps: int) -> dict[int, Array]:
    """Return the sums over windows of delays, by their width in symbols."""
    sums = {1: scores}
    for width, (head, tail) in _SPLITS.items():
        sums[width] = sums[head][:, : -tail * sps] + sums[tail][:, head * sps :]
    return sums


def _threshold(templates: list[Array], antennas: int, width: int, rate: float) -> float:
    """Return the excess that white noise passes at `rate`, in a window of `width` delays."""
    from scipy import special

    # Sidelobes make neighbouring delays alike, so a window holds fewer independent ones.
    overlaps = 0.0
    for template in templates:
        sidelobes = np.abs(np.correlate(template, template, "full")[len(template) :][: width - 1])
        overlaps += 2 * float(sidelobes**2 @ (width - 1 - np.arange(len(sidelobes))))
    pieces = len(templates)
    samples = max(sum(map(len, templates)) / pieces, 2) + width - 1
    terms = pieces * antennas / (1 + overlaps / (pieces * width))
    rest = special.betaincinv(terms * (samples - width), terms * width, rate)
    return pieces * float((1 - rest) * samples - width)


def _early(uses: list[_Use]) -> tuple[list[_Use], list[_Use]]:
    """Return pieces that mark a frame's start and hardly drift, if others may drift too far.

    They are those that do not recur later. If all do, the start is where they begin to, and the
    second list has the places before it at which they count against a start.
    """
    first, origin = uses[0]
    if max_drift(uses[-1][1] - origin) < _WIDEST // 2:
        return [], []
    early = [use for use in uses if max_drift(use[1] - origin) <= _WIDEST // 4]
    late = {template for template, _ in uses[len(early) :]}
    if unique := [use for use in early if use[0] not in late]:
        return unique, []
    end = max(time for template, time in early if template == first)
    present = [use for use in early if use[1] < end]
    return present, [(template, time - (end - origin)) for template, time in present]


def _choose(pilots: Pilots) -> tuple[list[Array], list[_Use]]:
    """Return templates of unit energy, and the template and time of each piece, in time order."""
    pieces = cut(pilots.times, pilots.piece)
    energies = [float(np.sum(np.abs(pilots.known[piece]) ** 2)) for piece in pieces]
    least = max(energies) / 4
    alike: dict[bytes, tuple[Array, list[int]]] = {}
    for piece, energy in zip(pieces, energies, strict=True):
        if energy >= least:
            template = np.nan_to_num(pilots.known[piece[0] : piece[-1] + 1]) / math.sqrt(energy)
            key = np.round(template * np.exp(-1j * np.angle(template[0])), 5) + 0.0
            alike.setdefault(key.tobytes(), (template, []))[1].append(int(piece[0]))

    kinds = list(alike.values())
    if len(kinds) > _TEMPLATES:
        # First those that repeat, which come free. Then the earliest, which are all that a frame
        # cut short may have, and others from all along the frame, which outlast a fade.
        counts = [len(times) for _, times in kinds]
        common = [i for i in np.argsort(counts, kind="stable")[::-1] if counts[i] > min(counts)]
        along = np.linspace(len(kinds) - 1, 2, _TEMPLATES // 2, endpoint=False).astype(int)
        order = [*common[:2], 0, 1, 2, *along, *range(len(kinds))]
        # Pieces that repeat often leave the others little to add.
        room = _TEMPLATES - 2 * (max(counts) >= _USES)
        kinds = [kinds[i] for i in list(dict.fromkeys(order))[:room]]
    most = _USES // max(sum(len(times) > _USES // _TEMPLATES for _, times in kinds), 1)
    uses = [
        (index, int(time))
        for index, (_, times) in enumerate(kinds)
        for time in outermost(np.array(times), most)
    ]
    return [template for template, _ in kinds], sorted(uses, key=lambda use: use[1])
