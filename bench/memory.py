"""Resident memory along one very long stream. Exits with status 1 if it grows. Linux only."""

from __future__ import annotations

import argparse
import itertools
import mmap
import sys
from pathlib import Path

from . import harness

METHODS = ("aml", "beam")
CHECKPOINTS = 10
ALLOWED_GROWTH = 1.0  # MiB; a leak of 5 bytes a block exceeds it in 1e9 samples
STATM = Path("/proc/self/statm")


def resident_mib() -> float:
    return int(STATM.read_text().split()[1]) * mmap.PAGESIZE / 2**20


def measure(link: harness.Link, method: str, blocks_per_checkpoint: int) -> list[float]:
    """Feed the link over and over into one stream. The first reading follows a warm-up pass."""
    equalizer = link.equalizer(method)
    one_pass = list(link.blocks())
    blocks = itertools.cycle(one_pass)
    readings = []
    for count in [len(one_pass), *[blocks_per_checkpoint] * CHECKPOINTS]:
        for samples, taps in itertools.islice(blocks, count):
            equalizer.process(samples, taps=taps)
        readings.append(resident_mib())
    return readings


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.memory", description=__doc__)
    parser.add_argument("--samples", type=float, default=1e9, help="length of the stream")
    arguments = parser.parse_args()
    if not STATM.exists():
        sys.exit(f"this benchmark reads {STATM}, which only Linux has")

    harness.pin_to_one_core()
    link = harness.draw_link(64 * harness.BLOCK_SIZE)
    step = max(1, -int(-arguments.samples // (CHECKPOINTS * harness.BLOCK_SIZE)))
    readings = {method: measure(link, method, step) for method in METHODS}
    growth = {method: max(values) - values[0] for method, values in readings.items()}

    print(harness.describe_machine())
    print(f"{link.description}\n")
    rows = [
        [f"{i * step * harness.BLOCK_SIZE:,}", *(f"{readings[m][i]:.2f}" for m in METHODS)]
        for i in range(CHECKPOINTS + 1)
    ]
    rows.append(["growth", *(f"{growth[m]:.2f}" for m in METHODS)])
    harness.print_table(["samples", *(f"{method} (MiB)" for method in METHODS)], rows)
    if max(growth.values()) > ALLOWED_GROWTH:
        sys.exit(f"resident memory grew by more than {ALLOWED_GROWTH:g} MiB")


if __name__ == "__main__":
    main()
