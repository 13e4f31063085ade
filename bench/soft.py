"""Speed and worth of soft output on one core, beside the SciPy baseline."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dfbe
from dfbe import channel

from . import baseline, harness

BASELINE = "SciPy LMMSE, hard"
STREAMS = {
    "beam, hard": ("beam", "symbols"),
    "beam, LLRs": ("beam", "llr"),
    "ep, LLRs": ("ep", "llr"),
}
METHODS = ("map", "ep", "beam", "lmmse", "dfe")
LINKS = (("bpsk", 2), ("qpsk", 6), ("qpsk", 10))
DOPPLER = 0.0093


def information(llr: NDArray[Any], bits: NDArray[Any]) -> float:
    """The information per bit that a decoder gets if it takes the LLRs at face value."""
    return float(1 - np.mean(np.logaddexp(0, -(1 - 2.0 * bits) * llr)) / np.log(2))


def print_speeds(blocks: int, rounds: int) -> None:
    n = blocks * harness.BLOCK_SIZE
    link = harness.draw_link(n)
    runs = {
        BASELINE: partial(
            baseline.equalize_qpsk, link.samples, link.taps, link.noise_var, harness.BLOCK_SIZE
        )
    }
    for name, (method, output) in STREAMS.items():
        equalizer = dfbe.Equalizer(
            link.constellation,
            channel_length=link.taps.shape[-1],
            noise_var=link.noise_var,
            method=method,
            output=output,
        )
        runs[name] = partial(link.stream, equalizer)
    seconds = harness.best_times(runs, rounds)

    rows = []
    for name, run in runs.items():
        values = np.concatenate(list(run()))
        hard = np.iscomplexobj(values)
        bits = link.constellation.demodulate(values) if hard else values < 0
        rows.append(
            [
                name,
                f"{n / seconds[name] / 1e6:.1f}",
                f"{seconds[BASELINE] / seconds[name]:.1f}x",
                f"{np.mean(bits != link.bits):.2e}",
                "" if hard else f"{information(values, link.bits):.4f}",
            ]
        )
    print(f"{link.description}, {n:,} symbols, best of {rounds}\n")
    harness.print_table(["equalizer", "Msym/s", "vs SciPy", "BER", "information per bit"], rows)


def print_information(frames: int) -> None:
    rng, rows = np.random.default_rng(0), []
    for name, snr_db in LINKS:
        constellation = dfbe.Constellation(name)
        bits = rng.integers(2, size=(frames, 128 * constellation.bits_per_symbol))
        taps = channel.fading_taps(132, 5, doppler=DOPPLER, frames=frames, rng=rng)
        clean = channel.apply_taps(constellation.modulate(bits), taps, guard=True)
        equalize = partial(
            dfbe.equalize,
            channel.add_noise(clean, snr_db, rng=rng),
            constellation,
            taps=taps,
            noise_var=channel.noise_variance(snr_db),
            guard=True,
            output="llr",
        )
        found = [information(equalize(method=method), bits) for method in METHODS]
        rows.append([f"{name.upper()} {snr_db} dB", *(f"{value:.3f}" for value in found)])
    print(f"Information per bit, L=5, fd*Ts={DOPPLER}, {frames:,} frames of 128 symbols\n")
    harness.print_table(["link", *METHODS], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.soft", description=__doc__)
    parser.add_argument("--blocks", type=int, default=256, help="length of the stream")
    parser.add_argument("--rounds", type=int, default=15, help="timings to take the best of")
    parser.add_argument("--frames", type=int, default=4000, help="for the information table")
    arguments = parser.parse_args()
    if min(arguments.blocks, arguments.rounds, arguments.frames) < 1:
        parser.error("--blocks, --rounds and --frames must be at least 1")

    harness.pin_to_one_core()
    print(harness.describe_machine())
    print_speeds(arguments.blocks, arguments.rounds)
    print()
    print_information(arguments.frames)


if __name__ == "__main__":
    main()
