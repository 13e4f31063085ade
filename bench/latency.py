"""The time that each block takes, on signal and on the inputs that could be slower."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import harness, page

METHODS = {"beam": None, "aml": 10}  # and their windows
TURN = 8  # blocks of one input at a time, so that a slow spell of the machine falls on all alike


class Times(NamedTuple):
    """In microseconds, and the most samples that the equalizer holds back."""

    p50: float
    p99: float
    most: float
    held: int


def measure(blocks: int, rounds: int) -> dict[tuple[str, str], Times]:
    link = harness.draw_link(blocks * harness.BLOCK_SIZE)
    inputs = {
        "signal": link,
        "silence": replace(link, samples=0 * link.samples),
        "denormals": replace(link, samples=link.samples * np.float32(1e-40)),
        "pure noise": link.pure_noise(),
        "noise floor": replace(link, samples=harness.noise(len(link.samples), 15)),
    }
    equalizers = {
        (method, kind): inputs[kind].equalizer(method, window=window)
        for method, window in METHODS.items()
        for kind in inputs
    }
    times: dict[tuple[str, str], list[float]] = {key: [] for key in equalizers}
    streams = {kind: list(each.copy().blocks()) for kind, each in inputs.items()}
    for _ in range(rounds):
        for first in range(0, blocks, TURN):
            for (method, kind), equalizer in equalizers.items():
                for samples, taps in streams[kind][first : first + TURN]:
                    start = time.perf_counter()
                    equalizer.process(samples, taps=taps)
                    times[method, kind].append(1e6 * (time.perf_counter() - start))
        for equalizer in equalizers.values():
            equalizer.flush()
    return {
        key: Times(
            float(np.median(each)),
            float(np.percentile(each, 99)),
            max(each),
            equalizers[key].latency,
        )
        for key, each in times.items()
    }


def table(times: Mapping[tuple[str, str], Times]) -> str:
    return page.table(
        f"One `process` call on {harness.BLOCK_SIZE} samples, with per-sample taps:",
        ["method", "input", "p50 (µs)", "p99 (µs)", "max (µs)", "latency (samples)"],
        [[*key, *(f"{value:.0f}" for value in each)] for key, each in times.items()],
        text=2,
    )
