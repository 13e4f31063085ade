"""Runs one GNU Radio equalizer on request, under the Python that GNU Radio is installed for.

It loads the .npz file named on the command line, which holds `kind` (a key of BUILDERS),
`samples`, `points` and that builder's own arrays. For each line "time" on standard input it runs
the flowgraph into a null sink, and for "save" into the same file, as `symbols`. Then it answers
with a line.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from gnuradio import blocks, digital, gr, trellis


def viterbi(case: Any) -> tuple[Any, int]:
    points, taps = case["points"], case["taps"]
    machine = trellis.fsm(len(points), len(taps))
    # An output's digits in base M are its symbols, the newest most significant.
    digits = np.unravel_index(np.arange(machine.O()), [len(points)] * len(taps))
    table = taps @ points[np.array(digits)]
    block = trellis.viterbi_combined_cb(
        machine, int(case["block_size"]), -1, -1, 1, table.tolist(), digital.TRELLIS_EUCLIDEAN
    )
    return block, gr.sizeof_char


BUILDERS = {"viterbi": viterbi}


def run(case: Any, source: Any, save: bool) -> Any:
    block, item_size = BUILDERS[str(case["kind"])](case)
    keeper = blocks.vector_sink_b if item_size == 1 else blocks.vector_sink_c
    sink = keeper() if save else blocks.null_sink(item_size)
    graph = gr.top_block()
    graph.connect(source, block, sink)
    source.rewind()
    graph.run()
    graph.disconnect_all()
    if save:
        return case["points"][sink.data()] if item_size == 1 else np.array(sink.data())
    return None


def main() -> None:
    case = dict(np.load(sys.argv[1]))
    source = blocks.vector_source_c(case["samples"])
    print("ready", flush=True)
    for line in sys.stdin:
        symbols = run(case, source, line.strip() == "save")
        if symbols is not None:
            np.savez(sys.argv[1], symbols=symbols)
        print("done", flush=True)


if __name__ == "__main__":
    main()
