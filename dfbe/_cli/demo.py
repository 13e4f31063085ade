"""Stream random bits over a simulated Rayleigh fading link, equalize them with the true taps, and
print the bit error rate and the speed of each method."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import dfbe
from dfbe import channel

from .options import integer

SUMMARY = "equalize a simulated fading link"

_METHODS = ("aml", "beam")
_BLOCK_SIZE = 4096


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--constellation", default="qpsk", metavar="NAME", help="bpsk, qpsk, 8psk, 16qam, ...")
    add("--snr", type=float, default=15.0, metavar="DB", help="mean Es/N0")
    add("--channel-length", type=integer(1), default=5, metavar="L", help="equal-power taps")
    add("--doppler", type=float, default=1e-3, metavar="FD", help="in cycles per symbol")
    add("--symbols", type=integer(1), default=2_000_000, metavar="N", help="how many to send")
    add("--seed", type=integer(0), default=0, help="of the bits, the fading and the noise")


def run(arguments: argparse.Namespace) -> None:
    constellation = dfbe.Constellation(arguments.constellation)
    noise_var = channel.noise_variance(arguments.snr)
    receivers = {
        method: _Receiver(
            dfbe.Equalizer(
                constellation,
                channel_length=arguments.channel_length,
                noise_var=noise_var,
                method=method,
                output="bits",
            )
        )
        for method in _METHODS
    }
    unequalized = _ErrorCounter()
    for block in _transmit(constellation, arguments):
        unequalized.expect(block.bits)
        unequalized.check(_slice_first_path(constellation, block))
        for receiver in receivers.values():
            receiver.receive(block)
    for receiver in receivers.values():
        receiver.finish()

    print(
        f"{arguments.symbols:,} {arguments.constellation} symbols, "
        f"{arguments.channel_length} Rayleigh taps, Doppler {arguments.doppler:g} cycles/symbol, "
        f"SNR {arguments.snr:g} dB"
    )
    print(f"instruction set: {dfbe.get_config()['isa']}\n")
    print(f"{'equalizer':<10}{'bit errors':>12}{'BER':>11}{'Msym/s':>9}")
    print(_row("none", unequalized))
    for method, receiver in receivers.items():
        print(f"{_row(method, receiver.counter)}{arguments.symbols / receiver.seconds / 1e6:>9.1f}")


class _Block(NamedTuple):
    bits: NDArray[np.uint8]
    taps: NDArray[Any]
    samples: NDArray[Any]


class _ErrorCounter:
    """Compares received bits with sent ones, which may be some way ahead of them."""

    def __init__(self) -> None:
        self.errors = 0
        self.bits = 0
        self._pending: NDArray[np.uint8] = np.empty(0, np.uint8)

    def expect(self, bits: NDArray[np.uint8]) -> None:
        self._pending = np.concatenate([self._pending, bits])

    def check(self, bits: NDArray[np.uint8]) -> None:
        self.errors += int(np.count_nonzero(bits != self._pending[: len(bits)]))
        self.bits += len(bits)
        self._pending = self._pending[len(bits) :]


class _Receiver:
    """An equalizer with a count of its errors and of the time spent inside it."""

    def __init__(self, equalizer: dfbe.Equalizer) -> None:
        self.counter = _ErrorCounter()
        self.seconds = 0.0
        self._equalizer = equalizer

    def receive(self, block: _Block) -> None:
        start = time.perf_counter()
        bits = self._equalizer.process(block.samples, taps=block.taps)
        self.seconds += time.perf_counter() - start
        self.counter.expect(block.bits)
        self.counter.check(bits)

    def finish(self) -> None:
        start = time.perf_counter()
        bits = self._equalizer.flush()
        self.seconds += time.perf_counter() - start
        self.counter.check(bits)


def _transmit(constellation: dfbe.Constellation, arguments: argparse.Namespace) -> Iterator[_Block]:
    rng = np.random.default_rng(arguments.seed)
    fading = channel.Fading(arguments.channel_length, doppler=arguments.doppler, rng=rng)
    delay_line = channel.DelayLine(arguments.channel_length)
    for start in range(0, arguments.symbols, _BLOCK_SIZE):
        n = min(_BLOCK_SIZE, arguments.symbols - start)
        bits = rng.integers(2, size=n * constellation.bits_per_symbol, dtype=np.uint8)
        taps = fading.generate(n)
        clean = delay_line.process(constellation.modulate(bits), taps)
        yield _Block(bits, taps, channel.add_noise(clean, arguments.snr, rng=rng))


def _slice_first_path(constellation: dfbe.Constellation, block: _Block) -> NDArray[np.uint8]:
    """Undo the gain and phase of one path and ignore the others, which are no stronger."""
    return constellation.demodulate(block.samples / block.taps[:, 0])


def _row(name: str, counter: _ErrorCounter) -> str:
    return f"{name:<10}{counter.errors:>12,}{counter.errors / counter.bits:>11.2e}"
