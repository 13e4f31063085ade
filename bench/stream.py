"""Speed, bit error rate and latency of one stream on one core, beside the SciPy baseline."""

from __future__ import annotations

import argparse
from functools import partial

from . import baseline, harness

BASELINE = "SciPy LMMSE"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.stream", description=__doc__)
    parser.add_argument("--blocks", type=int, default=256, help="length of the stream")
    parser.add_argument("--rounds", type=int, default=15, help="timings to take the best of")
    arguments = parser.parse_args()
    if min(arguments.blocks, arguments.rounds) < 1:
        parser.error("--blocks and --rounds must be at least 1")

    harness.pin_to_one_core()
    n = arguments.blocks * harness.BLOCK_SIZE
    link = harness.draw_link(n)
    equalizers = {"aml, Lf=10": link.equalizer("aml", window=10), "beam": link.equalizer("beam")}
    runs = {
        BASELINE: partial(
            baseline.equalize_qpsk, link.samples, link.taps, link.noise_var, harness.BLOCK_SIZE
        ),
        **{name: partial(link.stream, equalizer) for name, equalizer in equalizers.items()},
    }
    seconds = harness.best_times(runs, arguments.rounds)

    print(harness.describe_machine())
    print(f"{link.description}, {n:,} symbols, best of {arguments.rounds}\n")
    harness.print_table(
        ["equalizer", "Msym/s", "vs SciPy", "BER", "latency (samples)"],
        [
            [
                name,
                f"{n / seconds[name] / 1e6:.1f}",
                f"{seconds[BASELINE] / seconds[name]:.1f}x",
                f"{link.bit_error_rate(run()):.2e}",
                str(equalizers[name].latency) if name in equalizers else "a block",
            ]
            for name, run in runs.items()
        ],
    )


if __name__ == "__main__":
    main()
