"""The simulated links, and the detectors that run on each."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from dfbe.simulate import Link, Results, error_rates
from dfbe.simulate._pilots import pilot_blocks

TAPS = 5
DATA_SYMBOLS = 128
SLOW, FAST = 0.0001, 0.0093  # Doppler in cycles per symbol

BEAM, MLSE, LMMSE, BAD = "beam", "MLSE", "linear MMSE", "BAD Lf=15"


def aml(window: int) -> str:
    return f"A-ML-DFBE Lf={window}"


def dfe(window: int) -> str:
    return f"MMSE-DFE Lf={window}"


METHODS: dict[str, dict[str, Any]] = {
    **{aml(window): {"method": "aml", "window": window} for window in (3, 5, 10, 15, 128)},
    **{dfe(window): {"method": "dfe", "window": window} for window in (5, 10, 15, 132)},
    LMMSE: {"method": "lmmse"},
    BAD: {"method": "bad", "window": 15},
    BEAM: {"method": "beam"},
    MLSE: {"method": "mlse"},
}
COMPARED = (LMMSE, dfe(15), BAD, aml(5), aml(10), aml(15), BEAM, MLSE)


class _Experiment(NamedTuple):
    link: Link
    labels: Iterable[str]
    snr_db: Iterable[int]
    max_symbols: int = 40_000_000
    stop_ber: float = 1e-5


def slow_fading(constellation: str) -> Link:
    return Link(constellation, profile=TAPS, doppler=SLOW, frame_length=DATA_SYMBOLS)


def _with_pilots(doppler: float, blocks: int, length: int, assumed: float) -> Link:
    known = pilot_blocks(DATA_SYMBOLS + blocks * length, blocks, length, TAPS)
    return Link(
        "bpsk", profile=TAPS, doppler=doppler, known=known, estimate=True, estimate_doppler=assumed
    )


def _against_mlse(link: Link, max_symbols: int) -> _Experiment:
    return _Experiment(link, (BEAM, MLSE), range(6, 25), max_symbols, 1e-4)


def _experiments() -> dict[str, _Experiment]:
    sweep = range(0, 27, 2)
    windows = [label(window) for label in (aml, dfe) for window in (5, 10, 15)]
    bpsk, qam = slow_fading("bpsk"), slow_fading("16qam")
    return {
        "true-taps": _Experiment(bpsk, (aml(3), *windows, BEAM, MLSE), sweep),
        "estimated-slow": _Experiment(_with_pilots(SLOW, 2, 16, 0.0), COMPARED, sweep),
        "estimated-fast": _Experiment(_with_pilots(FAST, 7, 14, FAST), COMPARED, sweep),
        "whole-frame": _Experiment(bpsk, (aml(128), dfe(132)), [6]),
        "floor-bpsk": _Experiment(bpsk, (aml(5), aml(10)), [40], 20_000_000),
        "floor-16qam": _Experiment(
            qam, (aml(5), aml(10), aml(15), dfe(10), BEAM), range(10, 51, 4), 5_000_000
        ),
        "beam-qpsk": _against_mlse(slow_fading("qpsk"), 10_000_000),
        "beam-proakis-b": _against_mlse(Link("bpsk", profile="proakis-b"), 20_000_000),
        "beam-proakis-c": _against_mlse(Link("bpsk", profile="proakis-c"), 20_000_000),
    }


def plan(*, quick: bool, seed: int, workers: int | None) -> dict[str, Callable[[], Results]]:
    """Map the name of each experiment to a function that runs it."""
    return {
        name: functools.partial(
            error_rates,
            experiment.link,
            {label: METHODS[label] for label in experiment.labels},
            list(experiment.snr_db),
            min_errors=200 if quick else 3000,
            min_error_frames=40 if quick else 500,
            max_symbols=experiment.max_symbols // (80 if quick else 1),
            stop_ber=1e-4 if quick else experiment.stop_ber,
            rng=seed,
            workers=workers,
        )
        for name, experiment in _experiments().items()
    }
