"""Speed against channel length, window, constellation, SNR, block size and threads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from . import harness, page, rows
from .harness import Link, draw_link
from .rows import Missing, Row

Points = Mapping[Any, Mapping[str, Row | Missing]]
LENGTHS = (2, 3, 4, 5, 6, 7, 8, 12, 16, 32, 64)
CONSTELLATIONS = {"bpsk": 12, "qpsk": 15, "8psk": 20, "16qam": 22, "64qam": 28}  # and their SNRs


def both(link: Link, size: int = harness.BLOCK_SIZE, **settings: Any) -> dict[str, Row]:
    return {method: rows.stream(link, method, size, **settings) for method in ("beam", "aml")}


def table(axis: str, points: Points, rounds: int) -> str:
    """A column for each point, and the speed and BER of each series."""
    flat = {f"{x}/{name}": row for x, series in points.items() for name, row in series.items()}
    speeds, lines = rows.speeds(flat, rounds), []
    for name in next(iter(points.values())):
        keys = [f"{x}/{name}" for x in points]
        found = [flat[key] for key in keys]
        lines.append(
            [
                f"{name}, Msym/s",
                *(f"{speeds[key]:.3g}" if key in speeds else "missing" for key in keys),
            ]
        )
        lines.append(
            [f"{name}, BER", *(row.ber_text if isinstance(row, Row) else "" for row in found)]
        )
    return page.table("", [axis, *map(str, points)], lines).strip()


def sweeps(n: int) -> Iterator[tuple[str, Points]]:
    link = draw_link(n)
    # Slow points get fewer symbols, so that each takes about as long.
    yield "L", {k: both(draw_link(max(n // max(k * k // 32, 1), 4096), length=k)) for k in LENGTHS}
    yield "window", {window: both(link, window=window) for window in (5, 10, 20, 40, 80)}
    yield (
        "constellation",
        {
            f"{name}, {snr} dB": both(draw_link(n, name, snr_db=snr))
            for name, snr in CONSTELLATIONS.items()
        },
    )
    yield "SNR (dB)", {snr: both(draw_link(n, snr_db=snr)) for snr in (0, 5, 10, 15, 20, 30)}
    yield "block size", {size: both(link, size) for size in (16, 64, 256, 1024, 4096, 65536)}
    counts = [count for count in (1, 2, 4, 8) if count <= max(len(harness.CORES), 2)]
    long = draw_link(4 * n)
    yield (
        "threads",
        {k: {"batch": rows.batch(4 * n, k), "streams": rows.threads(long, k)} for k in counts},
    )


def main() -> None:
    arguments = page.parse_arguments("bench.sweeps", __doc__, blocks=64, rounds=3)
    harness.pin_to_one_core()
    n, rounds = arguments.blocks * harness.BLOCK_SIZE, arguments.rounds
    about = (
        f"{page.describe_machine()}\nStreams of {n:,} symbols (fewer from L=8), best of {rounds}."
    )
    tables = [table(axis, points, rounds) for axis, points in sweeps(n)]
    page.publish([("sweeps", "\n\n".join([about, *tables]))], arguments)


if __name__ == "__main__":
    main()
