"""Times dfbe beside its peers, and writes the tables and the plot of docs/performance.md."""

from __future__ import annotations

import argparse
import importlib.util
import textwrap
from collections.abc import Iterator

from . import comparison, harness, latency, page, receiver, scaling, targets, training


def sections(arguments: argparse.Namespace) -> Iterator[tuple[str, str]]:
    blocks, rounds = arguments.blocks, arguments.rounds
    n = blocks * harness.BLOCK_SIZE
    about = f"{page.describe_machine()} Streams of {n:,} symbols, best of {rounds}."
    yield "machine", textwrap.fill(about, 100)
    tuning = training.tune(streams=min(6, blocks))
    yield "training", training.table(tuning)
    results = comparison.Results.measure(comparison.build(blocks, tuning), rounds)
    yield from results.tables()
    rates = scaling.measure(n, 6 * rounds)
    yield "threads", scaling.table(rates, n)
    times = latency.measure(blocks, min(rounds, 4))
    yield "latency", latency.table(times)
    yield "receiver", receiver.table(max(blocks // 4, 1) * harness.BLOCK_SIZE, min(rounds, 3))
    yield "targets", targets.table(results, times, rates)
    if arguments.write and importlib.util.find_spec("matplotlib"):
        from . import plot

        plot.save(results, 2 * n, arguments.page.parent / "figures" / "speed.png")
    elif arguments.write:
        print("missing: matplotlib, so the plot is not redrawn")


def main() -> None:
    arguments = page.parse_arguments("bench", __doc__, blocks=256, rounds=7, write=True)
    harness.pin_to_one_core()
    page.publish(sections(arguments), arguments)


if __name__ == "__main__":
    main()
