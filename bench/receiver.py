"""The receiver's speed beside the SciPy baseline, its memory, and its time on longer frames."""

from __future__ import annotations

import argparse
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dfbe
from dfbe import channel, sequences

from . import baseline, harness, memory

BASELINE = "SciPy LMMSE, given the taps"
BARKER = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1])
LENGTH = 5
SNR_DB = 12.0


def barker_frame(repeats: int) -> dfbe.Frame:
    return dfbe.Frame.with_probes(BARKER, 32, "bpsk", repeats=repeats)


def hf_frame() -> dfbe.Frame:
    """A frame the size of HFDL's: 531 symbols of preamble, then 72 times 30 data and 15 probe."""
    preamble = sequences.m_sequence(1023)[100:631]
    return dfbe.Frame.with_probes(
        sequences.m_sequence(15), 30, "bpsk", repeats=72, preamble=preamble
    )


@dataclass(frozen=True)
class Signal:
    """Frames back to back in Rayleigh fading, and a receiver told its length and Doppler."""

    frame: dfbe.Frame
    bits: NDArray[Any]
    samples: NDArray[Any]
    receiver: dfbe.Receiver

    @classmethod
    def draw(cls, frame: dfbe.Frame, n: int, doppler: float) -> Signal:
        rng = np.random.default_rng(0)
        bits = rng.integers(2, size=(max(n // len(frame), 1), frame.bit_count))
        symbols = frame.modulate(bits.ravel())
        taps = channel.fading_taps(len(symbols) + LENGTH - 1, LENGTH, doppler=doppler, rng=rng)
        samples = channel.add_noise(channel.apply_taps(symbols, taps, guard=True), SNR_DB, rng=rng)
        receiver = dfbe.Receiver(frame, channel_length=LENGTH, doppler=doppler)
        return cls(frame, bits, samples, receiver)

    def outcome(self) -> list[str]:
        """Return the frames found at the right place, and the bit error rate within them."""
        errors = []
        for burst in stream(self.receiver, self.samples):
            index, delay = divmod(burst.start + LENGTH, len(self.frame))
            if delay < 3 * LENGTH and index < len(self.bits):
                errors.append(np.mean(burst.bits != self.bits[index]))
        return [f"{len(errors)} of {len(self.bits)}", f"{np.mean(errors):.2e}" if errors else ""]


def blocks(samples: NDArray[Any]) -> list[NDArray[Any]]:
    return np.split(samples, range(harness.BLOCK_SIZE, len(samples), harness.BLOCK_SIZE))


def stream(receiver: dfbe.Receiver, samples: NDArray[Any]) -> Iterator[dfbe.Burst]:
    for block in blocks(samples):
        yield from receiver.process(block)
    yield from receiver.flush()


def speeds(n: int, rounds: int) -> None:
    link = harness.draw_link(n)
    noise = channel.add_noise(np.zeros(n, np.complex64), 0, rng=0)
    idle = {
        "idle, 63-symbol preamble": dfbe.Frame.with_preamble(sequences.m_sequence(63), 200, "qpsk"),
        "idle, 193-symbol frame": barker_frame(4),
        "idle, 3771-symbol frame": hf_frame(),
    }
    busy = {
        "193-symbol frames, fd*Ts=1e-4": Signal.draw(barker_frame(4), n, 1e-4),
        "193-symbol frames, fd*Ts=0.0093": Signal.draw(barker_frame(4), n, 0.0093),
        "1813-symbol frames, fd*Ts=0.0093": Signal.draw(barker_frame(40), n, 0.0093),
        "18013-symbol frames, fd*Ts=0.0093": Signal.draw(barker_frame(400), n, 0.0093),
        "3771-symbol frames, fd*Ts=5e-4": Signal.draw(hf_frame(), n, 5e-4),
    }
    runs: dict[str, Callable[[], Iterable[object]]] = {
        BASELINE: partial(
            baseline.equalize_qpsk, link.samples, link.taps, link.noise_var, harness.BLOCK_SIZE
        ),
        **{name: partial(stream, dfbe.Receiver(frame), noise) for name, frame in idle.items()},
        **{name: partial(stream, each.receiver, each.samples) for name, each in busy.items()},
    }
    outcomes = {name: [f"{len(list(runs[name]()))} of 0", ""] for name in idle}
    outcomes |= {name: each.outcome() for name, each in busy.items()}
    seconds = harness.best_times(runs, rounds)
    rates = {
        name: (len(busy[name].samples) if name in busy else n) / time
        for name, time in seconds.items()
    }
    print(f"bpsk, {SNR_DB:g} dB, L={LENGTH}, about {n:,} samples, best of {rounds}\n")
    harness.print_table(
        ["signal", "Msym/s", "vs SciPy", "frames found", "BER"],
        [
            [
                name,
                f"{rate / 1e6:.2f}",
                f"{rate / rates[BASELINE]:.2f}x",
                *outcomes.get(name, ["", ""]),
            ]
            for name, rate in rates.items()
        ],
    )


def memory_growth(samples: float) -> float:
    """Feed frames and noise in turn into one stream, and return the MiB gained after a warm-up."""
    signal = Signal.draw(barker_frame(4), 8 * harness.BLOCK_SIZE, 1e-3)
    noise = channel.add_noise(np.zeros(len(signal.samples), np.complex64), SNR_DB, rng=1)
    one_pass = blocks(np.concatenate([signal.samples, noise]))
    endless = itertools.cycle(one_pass)
    step = max(1, int(samples // (memory.CHECKPOINTS * harness.BLOCK_SIZE)))
    readings = []
    for count in [4 * len(one_pass), *[step] * memory.CHECKPOINTS]:
        for block in itertools.islice(endless, count):
            signal.receiver.process(block)
        readings.append(memory.resident_mib())
    return max(readings) - readings[0]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.receiver", description=__doc__)
    parser.add_argument("--blocks", type=int, default=128, help="length of each timed stream")
    parser.add_argument("--rounds", type=int, default=7, help="timings to take the best of")
    parser.add_argument("--samples", type=float, default=5e7, help="of the stream for memory")
    arguments = parser.parse_args()
    if min(arguments.blocks, arguments.rounds) < 1:
        parser.error("--blocks and --rounds must be at least 1")

    harness.pin_to_one_core()
    print(harness.describe_machine())
    speeds(arguments.blocks * harness.BLOCK_SIZE, arguments.rounds)
    if memory.STATM.exists():
        growth = memory_growth(arguments.samples)
        print(f"\nresident memory grew by {growth:.2f} MiB in {arguments.samples:,.0f} samples")
        if growth > memory.ALLOWED_GROWTH:
            sys.exit(f"resident memory grew by more than {memory.ALLOWED_GROWTH:g} MiB")


if __name__ == "__main__":
    main()
