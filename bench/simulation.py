"""Speed of a whole simulation on one core, beside the SciPy baseline's equalizer alone."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from functools import partial

from dfbe import simulate

from . import baseline, harness

BASELINE = "SciPy LMMSE alone"
SNR_DB = 15
DOPPLER = 1e-3


def simulation(symbols: int) -> Iterator[simulate.Results]:
    """Draw symbols, fading and noise, equalize with beam and count the errors."""
    yield simulate.error_rates(
        simulate.Link("qpsk", profile=5, doppler=DOPPLER),
        "beam",
        SNR_DB,
        min_errors=2 * symbols + 1,  # never reached, so that all the symbols are sent
        max_symbols=symbols,
        rng=0,
        workers=1,
        progress=False,
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.simulation", description=__doc__)
    parser.add_argument("--blocks", type=int, default=256, help="length of the run")
    parser.add_argument("--rounds", type=int, default=15, help="timings to take the best of")
    arguments = parser.parse_args()
    if min(arguments.blocks, arguments.rounds) < 1:
        parser.error("--blocks and --rounds must be at least 1")

    harness.pin_to_one_core()
    n = arguments.blocks * harness.BLOCK_SIZE
    link = harness.draw_link(n, snr_db=SNR_DB, doppler=DOPPLER)
    lmmse = partial(
        baseline.equalize_qpsk, link.samples, link.taps, link.noise_var, harness.BLOCK_SIZE
    )
    name = "channel, noise, beam and counting"
    seconds = harness.best_times({BASELINE: lmmse, name: partial(simulation, n)}, arguments.rounds)
    rates = {BASELINE: link.bit_error_rate(lmmse()), name: next(simulation(n)).points[0].ber}

    print(harness.describe_machine())
    print(f"{link.description}; the simulation in frames of 128")
    print(f"{n:,} symbols, best of {arguments.rounds}\n")
    harness.print_table(
        ["work", "Msym/s", "vs SciPy", "BER"],
        [
            [
                work,
                f"{n / seconds[work] / 1e6:.1f}",
                f"{seconds[BASELINE] / seconds[work]:.1f}x",
                f"{rates[work]:.2e}",
            ]
            for work in seconds
        ],
    )


if __name__ == "__main__":
    main()
