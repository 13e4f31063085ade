"""The paper's quantitative claims beside the measurements, as Markdown tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dfbe import theory
from dfbe._paper.analysis import SNR_DB, Analysis
from dfbe._paper.experiments import BAD, BEAM, FAST, LMMSE, MLSE, SLOW, TAPS, aml, dfe
from dfbe._paper.readings import Reading, gap, slope, snr_at
from dfbe.simulate import Results

Runs = Mapping[str, Results]

_SAME = 0.3  # dB: how "the same" and "about" are read
_CLEAR = 1.0  # dB: the least that counts as "much better"
_BEAM_LOSS = 0.1  # dB
_LEAST_ERRORS = 300  # to tell so small a loss, even on the same draws


class _Claim(NamedTuple):
    where: str
    claim: str
    measured: str
    holds: str


def report(runs: Runs, analysis: Analysis, nanoseconds: Mapping[str, float]) -> str:
    claims = [
        *_analysis(runs, analysis),
        *_slow_fading(runs),
        *_matched_filter(runs),
        *_fast_fading(runs),
        *_diversity(runs, analysis),
        *_complexity(),
        _speeds(),
    ]
    links = ["true taps", "estimated, slow", "estimated, fast"]
    return "\n".join(
        [
            _table("The claims", ["where", "claim", "measured", "reproduced"], claims),
            _table("SNR for a BER of 1e-3 / 1e-5, in dB", ["detector", *links], _needed(runs)),
            _table("16-QAM", ["detector", "last SNR", "BER there"], _floor(runs)),
            _table(
                "beam against MLSE",
                [
                    "link",
                    "loss at 1e-3",
                    "loss at 1e-4",
                    "bit errors, beam / MLSE",
                    "within 0.1 dB",
                ],
                _beam(runs),
            ),
            _table(
                "Time for one BPSK symbol in this library, on one core",
                list(nanoseconds),
                [[f"{time:.0f} ns" for time in nanoseconds.values()]],
            ),
        ]
    )


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows)]
    return f"### {title}\n\n{''.join(lines)}"


def _yes(condition: bool | np.bool_) -> str:
    return "yes" if condition else "no"


def _about(where: str, claim: str, reading: Reading, value: float) -> _Claim:
    return _Claim(where, claim, str(reading), reading.within(value - _SAME, value + _SAME))


def _gain(where: str, claim: str, reading: Reading, least: float = _CLEAR) -> _Claim:
    return _Claim(where, claim, str(reading), reading.within(least, math.inf))


def _analysis(runs: Runs, analysis: Analysis) -> Iterator[_Claim]:
    simulated = runs["true-taps"].curves()
    curves = {window: (SNR_DB, ber) for window, ber in analysis.ber.items()}
    for window in (5, 10):
        early, late = (gap(simulated[aml(window)], curves[window], ber) for ber in (1e-3, 1e-5))
        yield _Claim(
            "Fig. 1",
            f"Simulation meets analysis at high SNR, Lf={window}: distance at 1e-3, then 1e-5",
            f"{early}, then {late}",
            late.within(-_SAME, _SAME),
        )
    reading = gap(curves[3], curves[5], 1e-3)
    yield _gain("Fig. 2", "In the analysis, Lf=5 gains much on Lf=3 (at 1e-3)", reading)
    reading = gap(simulated[aml(3)], simulated[aml(5)], 1e-3)
    yield _gain("Fig. 2", "The same, simulated", reading)
    reading = gap(curves[10], curves[15], 1e-5)
    yield _about("Fig. 2", "In the analysis, Lf=15 adds nothing to Lf=10 (at 1e-5)", reading, 0)


def _slow_fading(runs: Runs) -> Iterator[_Claim]:
    curves = runs["estimated-slow"].curves()
    for window, loss in ((5, 2), (10, 0.8)):
        reading = gap(curves[aml(window)], curves[MLSE], 1e-5)
        yield _about("Fig. 3", f"Lf={window} loses {loss} dB to MLSE at 1e-5", reading, loss)
    reading = gap(curves[aml(10)], curves[aml(15)], 1e-5)
    yield _about("Fig. 3", "Lf=15 adds nothing to Lf=10 (at 1e-5)", reading, 0)
    for rival in (LMMSE, dfe(15), BAD):
        reading = gap(curves[rival], curves[aml(5)], 1e-3)
        yield _gain("Fig. 3", f"Lf=5 gains much on {rival} at 1e-3", reading)


def _matched_filter(runs: Runs) -> Iterator[_Claim]:
    curves = runs["true-taps"].curves()

    def loss(without: int, with_filter: int) -> Reading:
        return gap(curves[dfe(without)], curves[aml(with_filter)], 1e-4)

    yield _gain("Fig. 4", "The matched filter gains at Lf=5 (at 1e-4)", loss(5, 5), _SAME)
    yield _about("Fig. 4", "Lf=15 without it equals Lf=10 with it", loss(15, 10), 0)
    yield _gain("Fig. 4", "Lf=10 without it falls short of Lf=10 with it", loss(10, 10), _SAME)
    first, second = runs["whole-frame"].points
    yield _Claim(
        "IV-D",
        "It makes no difference once the window spans the frame",
        f"{first.bit_errors:,} errors with it and {second.bit_errors:,} without, "
        f"at {first.snr_db:g} dB",
        _yes(math.isclose(first.bit_errors, second.bit_errors, rel_tol=0.01)),
    )


def _fast_fading(runs: Runs) -> Iterator[_Claim]:
    curves, slow = runs["estimated-fast"].curves(), runs["estimated-slow"].curves()
    ours = curves[aml(10)]
    yield _about("Fig. 5", "Lf=10 loses 1 dB to MLSE at 1e-5", gap(ours, curves[MLSE], 1e-5), 1)
    reading = gap(ours, curves[aml(15)], 1e-5)
    yield _about("Fig. 5", "Lf=15 adds nothing to Lf=10 (at 1e-5)", reading, 0)
    reading = gap(curves[BAD], curves[aml(5)], 1e-3)
    yield _about("Fig. 5", f"Lf=5 gains 8 dB on {BAD} at 1e-3", reading, 8)
    for rival in (LMMSE, dfe(15)):
        readings = [gap(curves[rival], ours, ber) for ber in (3e-2, 1e-3, 1e-5)]
        reached = [reading for reading in readings if not math.isnan(reading.value)]
        yield _Claim(
            "Fig. 5",
            f"Lf=10 gains much on {rival} at every SNR (at 3e-2, 1e-3, 1e-5)",
            ", ".join(map(str, readings)),
            min(reached or readings).within(_CLEAR, math.inf),
        )
    reading = gap(ours, slow[aml(10)], 1e-3)
    yield _gain("Fig. 5", "Fast fading costs SNR (Lf=10, at 1e-3)", reading, _SAME)


def _diversity(runs: Runs, analysis: Analysis) -> Iterator[_Claim]:
    def listed(slopes: Iterable[float]) -> str:
        return ", ".join("not reached" if math.isnan(s) else f"{s:.1f}" for s in slopes)

    far = [slope((SNR_DB[-11:], analysis.ber[window][-11:]), 1, 0) for window in (3, 5, 10)]
    yield _Claim(
        "IV-B",
        "Diversity order 5: slope of the analysis from 40 to 50 dB, Lf=3, 5, 10",
        listed(far),
        _yes(all(abs(order - TAPS) < 0.2 for order in far[1:])),
    )
    curves = runs["true-taps"].curves()
    best = slope(curves[MLSE], 1e-3, 1e-6)
    for window in (5, 10):
        order = slope(curves[aml(window)], 1e-3, 1e-6)
        yield _Claim(
            "IV-B",
            f"The same, simulated: slope from BER 1e-3 to 1e-6 of Lf={window}, and of MLSE",
            listed([order, best]),
            "not measured" if math.isnan(order - best) else _yes(order > 0.9 * best),
        )
    floors = {point.method: point for point in runs["floor-bpsk"].points}
    for window in (5, 10):
        point = floors[aml(window)]
        noise_var = 10 ** (-point.snr_db / 10)
        bound = float(theory.diversity_bound(TAPS, noise_var, "bpsk", window=window))
        yield _Claim(
            "IV-B",
            f"Its bound puts Lf={window} below {bound:.0e} at {point.snr_db:g} dB",
            f"{point.ber:.1e} ({point.bit_errors:,} errors in {point.bits:,} bits)",
            "no" if point.ber_low > bound else "unclear",
        )


def _complexity() -> Iterator[_Claim]:
    def count(method: str, window: int) -> int:
        return sum(theory.operation_counts(method, TAPS, window=window))

    yield _Claim(
        "Table II",
        "Fewer operations than the MMSE-DFE: its formulas for a symbol, both at Lf=10",
        f"{count('aml', 10):,} against {count('dfe', 10):,}",
        _yes(count("aml", 10) < count("dfe", 10)),
    )
    yield _Claim(
        "Table II",
        "Fewer than linear MMSE, thanks to a shorter window: Lf=5 (and 10) against Lf=10",
        f"{count('aml', 5):,} (and {count('aml', 10):,}) against {count('lmmse', 10):,}",
        _yes(count("aml", 5) < count("lmmse", 10)),
    )
    ratio = count("bad", 15) / count("dfe", 15)
    yield _Claim("Table II", "BAD costs two MMSE-DFEs or more", f"{ratio:.1f}", _yes(ratio >= 2))


def _speeds() -> _Claim:
    light = 299_792_458
    found = [speed / 3.6 * 2e9 / light * 128 / light for speed in (5, 150)]
    return _Claim(
        "V",
        f"5 and 150 km/h are Dopplers of {SLOW:g} and {FAST:g}",
        f"{found[0]:.1e} and {found[1]:.1e}, from its carrier and symbol period",
        _yes(np.allclose(found, [SLOW, FAST], rtol=0.5)),
    )


def _needed(runs: Runs) -> Iterator[list[str]]:
    links = [runs[name].curves() for name in ("true-taps", "estimated-slow", "estimated-fast")]
    for label in (LMMSE, *map(dfe, (5, 10, 15)), *map(aml, (5, 10, 15)), BAD, BEAM, MLSE):
        cells = [
            " / ".join(f"{snr_at(curves[label], ber).value:.1f}" for ber in (1e-3, 1e-5))
            if label in curves
            else ""
            for curves in links
        ]
        yield [label, *(cell.replace("nan", "not reached") for cell in cells)]


def _floor(runs: Runs) -> Iterator[list[str]]:
    last = {point.method: point for point in runs["floor-16qam"].points}
    for label, point in last.items():
        rate = f"{point.ber:.1e}" if point.ber else f"no errors in {point.bits:,} bits"
        yield [label, f"{point.snr_db:g} dB", rate]


def _beam(runs: Runs) -> Iterator[list[str]]:
    links = {
        "true-taps": "BPSK, the paper's channel",
        "beam-qpsk": "QPSK, the paper's channel",
        "beam-proakis-b": "BPSK, Proakis B",
        "beam-proakis-c": "BPSK, Proakis C",
    }
    for name, link in links.items():
        curves = runs[name].curves()
        losses = [gap(curves[BEAM], curves[MLSE], ber).value for ber in (1e-3, 1e-4)]
        errors = {(point.method, point.snr_db): point.bit_errors for point in runs[name].points}
        shared = [p for p in runs[name].points if p.method == MLSE and (BEAM, p.snr_db) in errors]
        snr = min(shared, key=lambda p: abs(math.log(max(p.ber, 1e-12) / 1e-4))).snr_db
        counts = f"{errors[BEAM, snr]:,} / {errors[MLSE, snr]:,} at {snr:g} dB"
        enough = errors[MLSE, snr] >= _LEAST_ERRORS and not np.isnan(losses).any()
        yield [
            link,
            *("not reached" if math.isnan(x) else f"{round(x, 2) + 0.0:.2f} dB" for x in losses),
            counts,
            _yes(max(losses) <= _BEAM_LOSS) if enough else "not measured",
        ]
