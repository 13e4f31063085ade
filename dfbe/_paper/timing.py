"""What each detector costs in this library, on the machine at hand."""

from __future__ import annotations

import time

import numpy as np

from dfbe._equalize import equalize
from dfbe._paper.experiments import BAD, BEAM, LMMSE, METHODS, MLSE, aml, dfe, slow_fading


def nanoseconds(rounds: int = 15) -> dict[str, float]:
    """Return each detector's least time for one BPSK symbol at 12 dB. They take turns."""
    frames = slow_fading("bpsk")._draw(256, 12.0, np.random.default_rng(0))
    best = dict.fromkeys((LMMSE, dfe(10), dfe(15), aml(5), aml(10), BAD, BEAM, MLSE), np.inf)
    for _ in range(rounds):
        for label in best:
            start = time.perf_counter()
            equalize(
                frames.samples,
                "bpsk",
                taps=frames.taps,
                noise_var=frames.noise_var,
                guard=True,
                **METHODS[label],
            )
            best[label] = min(best[label], time.perf_counter() - start)
    return {label: seconds / frames.indices.size * 1e9 for label, seconds in best.items()}
