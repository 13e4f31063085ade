"""One very long stream whose symbol clock is off. Exits with status 1 if it loses its place or its
lock, or if resident memory grows. Linux only."""

from __future__ import annotations

import argparse
import sys
import time

import numpy as np

import dfbe
from dfbe import channel

from . import harness, page
from .memory import ALLOWED_GROWTH, resident_mib

SAMPLES = 200_000  # in a period of the signal, at 2 to a nominal symbol
PATHS = {4.0: 0.75, 5.4: 0.2 - 0.5j, 6.7: -0.3 + 0.24j}  # delays in symbols, and gains
ROLLOFF = 0.35
SNR_DB = 15.0
TRAINING = 200
MOST_ERRORS = 0.01  # a share of any one period; a slip of one symbol spoils three quarters


def periodic_signal(symbols: np.ndarray) -> np.ndarray:
    """Return SAMPLES samples of the symbols' root-raised-cosine pulses, sent over and over."""
    bins = np.rint(np.fft.fftfreq(SAMPLES) * SAMPLES).astype(int)
    frequency = bins / len(symbols)
    pulse = np.cos(np.pi / 2 * np.clip((abs(frequency) - (1 - ROLLOFF) / 2) / ROLLOFF, 0, 1))
    paths = sum(gain * np.exp(-2j * np.pi * frequency * delay) for delay, gain in PATHS.items())
    spectrum = np.fft.fft(symbols)[bins % len(symbols)] * pulse * paths
    return np.fft.ifft(spectrum) * SAMPLES / len(symbols)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.clock", description=__doc__)
    parser.add_argument("--symbols", type=float, default=1e8, help="length of the stream")
    parser.add_argument("--ppm", type=float, default=100, help="in steps of 10")
    arguments = parser.parse_args()
    harness.pin_to_one_core()
    rng, qpsk = np.random.default_rng(0), dfbe.Constellation("qpsk")
    sent = rng.integers(4, size=round(SAMPLES / 2 * (1 + arguments.ppm * 1e-6)))
    signal = periodic_signal(qpsk.points[sent])
    equalizer = dfbe.Equalizer(qpsk, training=qpsk.points[sent[:TRAINING]], sps=2, output="indices")

    done = errors = unlocked = 0
    seconds, readings = 0.0, []
    while done < arguments.symbols:
        samples = channel.add_noise(signal, SNR_DB - 10 * np.log10(2), rng=rng).astype("c8")
        start = time.perf_counter()
        decided = equalizer.process(samples)
        seconds += time.perf_counter() - start
        wrong = np.count_nonzero(decided != sent[(done + np.arange(len(decided))) % len(sent)])
        if wrong > MOST_ERRORS * len(decided):
            sys.exit(f"the stream lost its place after {done:,} symbols")
        done, errors = done + len(decided), errors + int(wrong)
        unlocked += not equalizer.locked
        readings.append(resident_mib())

    settled = readings[min(10, len(readings) - 1) :]
    growth = max(settled) - settled[0]
    header = ["symbols", "errors", "blocks not locked", "clock_ppm", "growth (MiB)", "Msym/s"]
    row = [f"{done:,}", str(errors), str(unlocked), f"{equalizer.clock_ppm:.1f}", f"{growth:.2f}"]
    print(page.table(page.describe_machine(), header, [[*row, f"{done / seconds / 1e6:.1f}"]]))
    if unlocked or growth > ALLOWED_GROWTH:
        sys.exit("the stream lost its lock, or resident memory grew")


if __name__ == "__main__":
    main()
