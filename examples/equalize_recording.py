"""Equalize a recorded burst whose channel is known, and count the errors in its data.

FILE is a NumPy .npz archive. For a burst of N symbols and a channel of L taps it holds:

  aligned    (N + L - 1,)    received samples, one for each symbol and then the channel's tail
  taps       (N + L - 1, L)  the channel at each sample
  noise_var  ()              the noise power
  symbols    (N,)            what was sent, used only to count errors
  known      (N,)            NaN at the data symbols, which are the ones counted
  points     (M,)            the data constellation
  scrambler  (N,)            data symbol k is scrambler[k] times a point
"""

from __future__ import annotations

import argparse
import sys
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import dfbe

BLOCK_SIZE = 1024


class Recording(NamedTuple):
    aligned: NDArray[Any]
    taps: NDArray[Any]
    noise_var: NDArray[Any]
    symbols: NDArray[Any]
    known: NDArray[Any]
    points: NDArray[Any]
    scrambler: NDArray[Any]


def equalize(recording: Recording, method: str) -> tuple[NDArray[Any], float]:
    """Stream the burst through an equalizer. Return its symbols and the seconds that took."""
    # The equalizer sees scrambled symbols, so it needs every point that scrambling can produce.
    alphabet = np.unique(np.outer(recording.scrambler, recording.points).round(4))
    equalizer = dfbe.Equalizer(
        alphabet,
        channel_length=recording.taps.shape[1],
        noise_var=recording.noise_var,
        method=method,
    )
    parts = []
    start = time.perf_counter()
    for first in range(0, len(recording.aligned), BLOCK_SIZE):
        block = slice(first, first + BLOCK_SIZE)
        parts.append(equalizer.process(recording.aligned[block], taps=recording.taps[block]))
    parts.append(equalizer.flush(guard=True))
    return np.concatenate(parts), time.perf_counter() - start


def strongest_path(recording: Recording) -> NDArray[Any]:
    """Estimate the symbols with no equalizer: undo the delay, gain and phase of one path."""
    delay = int(np.argmax(np.sum(np.abs(recording.taps) ** 2, axis=0)))
    arrivals = slice(delay, delay + len(recording.symbols))
    gain = recording.taps[arrivals, delay]
    return np.asarray(recording.aligned[arrivals] / np.where(gain == 0, 1, gain))


def data_bits(recording: Recording, symbols: NDArray[Any]) -> NDArray[np.uint8]:
    """Descramble the symbols at the data positions and return their bits."""
    data = np.isnan(recording.known)
    constellation = dfbe.Constellation(recording.points)
    return constellation.demodulate(symbols[data] / recording.scrambler[data])


def load(path: Path) -> Recording:
    with path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("not an .npz archive")
    with np.load(path, allow_pickle=False) as archive:
        if "taps" not in archive:
            raise ValueError("holds no 'taps', and this example needs the channel to be given")
        if missing := [key for key in Recording._fields if key not in archive]:
            raise ValueError(f"holds no {', '.join(map(repr, missing))} (see --help)")
        recording = Recording(*(archive[key] for key in Recording._fields))

    n = recording.symbols.size
    length = recording.taps.shape[-1] if recording.taps.ndim else 1
    shapes = {"taps": (n + length - 1, length), "aligned": (n + length - 1,)}
    shapes |= dict.fromkeys(["symbols", "known", "scrambler"], (n,))
    for key, shape in shapes.items():
        if (actual := getattr(recording, key).shape) != shape:
            raise ValueError(f"{key!r} must have shape {shape}, got {actual}")
    if not np.isnan(recording.known).any():
        raise ValueError("'known' has no NaN, so there are no data symbols to count")
    return recording


def report(recording: Recording) -> None:
    sent = data_bits(recording, recording.symbols)
    results = {method: equalize(recording, method) for method in ("aml", "beam")}

    def row(name: str, symbols: NDArray[Any]) -> str:
        errors = np.count_nonzero(data_bits(recording, symbols) != sent)
        return f"{name:<10}{errors:>12,}{errors / len(sent):>11.2e}"

    n, length = len(recording.symbols), recording.taps.shape[1]
    print(f"{n:,} symbols, {len(sent):,} data bits, {length} taps")
    print(f"instruction set: {dfbe.get_config()['isa']}\n")
    print(f"{'equalizer':<10}{'bit errors':>12}{'BER':>11}{'Msym/s':>9}")
    print(row("none", strongest_path(recording)))
    for method, (symbols, seconds) in results.items():
        print(f"{row(method, symbols)}{len(symbols) / seconds / 1e6:>9.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path, metavar="FILE")
    path = parser.parse_args().file
    try:
        report(load(path))
    except OSError as error:
        sys.exit(f"{path}: {error.strerror or error}")
    except (ValueError, TypeError, zipfile.BadZipFile) as error:
        sys.exit(f"{path}: {error}")


if __name__ == "__main__":
    main()
