"""The information in each method's LLRs, for docs/soft-output.md. Nothing here is timed."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dfbe
from dfbe import channel

from . import page

METHODS = ("map", "ep", "beam", "lmmse", "dfe")
LINKS = (("bpsk", 2), ("qpsk", 6), ("qpsk", 10))
DOPPLER = 0.0093


def information(llr: NDArray[Any], bits: NDArray[Any]) -> float:
    """The information per bit that a decoder gets if it takes the LLRs at face value."""
    return float(1 - np.mean(np.logaddexp(0, -(1 - 2.0 * bits) * llr)) / np.log(2))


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
    caption = f"Information per bit, L=5, fd*Ts={DOPPLER}, {frames:,} frames of 128 symbols."
    print(page.table(caption, ["link", *METHODS], rows))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.soft", description=__doc__)
    parser.add_argument("--frames", type=page.positive, default=4000, help="for each row")
    print_information(parser.parse_args().frames)


if __name__ == "__main__":
    main()
