"""The time that each block takes, on signal and on the inputs that could be slower."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import harness, page

METHODS = {"beam": None, "aml": 10}  # and their windows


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
        "pure noise": link.pure_noise(),
        "noise floor": replace(link, samples=harness.noise(len(link.samples), 15)),
        "silence": replace(link, samples=0 * link.samples),
        "denormals": replace(link, samples=link.samples * np.float32(1e-40)),
    }
    equalizers = {
        (method, kind): inputs[kind].equalizer(method, window=window)
        for method, window in METHODS.items()
        for kind in inputs
    }
    times: dict[tuple[str, str], list[float]] = {key: [] for key in equalizers}
    for _ in range(rounds):
        for (method, kind), equalizer in equalizers.items():
            for samples, taps in inputs[kind].blocks():
                start = time.perf_counter()
                equalizer.process(samples, taps=taps)
                times[method, kind].append(1e6 * (time.perf_counter() - start))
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
