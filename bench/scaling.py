"""What a second core adds.

These are mean rates while every thread is busy. A best time would favour one thread, which needs
only one core to be undisturbed.
"""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from . import harness, page, rows
from .rows import FRAME, Missing, Row

STREAMS, BATCH = "streams", "batch"
APART = "a batch for each thread"  # they share nothing, so this is what the machine allows
SPELL = 0.1  # seconds that a case runs before the next takes its turn

Rates = dict[str, tuple[float, float, str]]  # Msym/s on one thread and on two, and the BER


def sustained(row: Row) -> float:
    for _block in row.run():  # not timed: new threads may share a core for some milliseconds
        pass
    start, symbols = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < SPELL:
        for _block in row.run():
            pass
        symbols += row.symbols
    return symbols / elapsed / 1e6


def side_by_side(each: Sequence[Row]) -> float:
    with harness.all_cores(), ThreadPoolExecutor(len(each)) as pool:
        return sum(pool.map(sustained, each))


def measure(n: int, rounds: int) -> Rates:
    """Empty on a single core."""
    link = harness.draw_link(n)
    streams = [rows.stream(link.copy()) for _ in range(2)]
    one, twin, two = (rows.batch(n, workers) for workers in (1, 1, 2))
    if isinstance(one, Missing) or isinstance(twin, Missing) or isinstance(two, Missing):
        return {}
    cases = {STREAMS: (streams[:1], streams), BATCH: ([one], [two]), APART: ([one], [one, twin])}
    totals = {name: [0.0, 0.0] for name in cases}
    for _ in range(rounds):
        for name, pair in cases.items():
            for i, each in enumerate(pair):
                totals[name][i] += side_by_side(each) / rounds
    return {name: (one, two, cases[name][1][-1].ber_text) for name, (one, two) in totals.items()}


def table(rates: Mapping[str, tuple[float, float, str]], n: int) -> str:
    lines = [[name, f"{one:.1f}", f"{two:.1f}", ber] for name, (one, two, ber) in rates.items()]
    return page.table(
        f"Mean Msym/s of beam, with one stream on each thread or `workers` on {n // FRAME} frames:",
        ["row", "one thread", "two threads", "BER"],
        lines or [["missing: needs 2 cores", "", "", ""]],
    )
