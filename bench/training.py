"""Equalizer(training=...) beside GNU Radio's NLMS DFE. Both learn the channel.

GNU Radio gets the best of a grid of step sizes, decision delays and input levels, chosen for each
row of the table with the sent bits in hand. dfbe has no settings.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import dfbe

from . import harness, peers

LENGTH = 5
TRAINING = 200
FORWARD, FEEDBACK = 10, 4
STREAMS, STREAM_SIZE = 12, 20_000
LONG_SIZE = 256 * harness.BLOCK_SIZE
LOST = 0.05  # a stream with a higher BER counts as lost


class Setting(NamedTuple):
    step: float
    delay: int
    gain: float  # its QPSK has magnitude 2, so 2 matches the samples to its feedback


STEPS, DELAYS, GAINS = (0.05, 0.1, 0.2, 0.4, 0.8), (5, 7, 9), (2, 4, 8)
GRID = [Setting(*values) for values in itertools.product(STEPS, DELAYS, GAINS)]


def training_of(link: harness.Link) -> NDArray[Any]:
    return link.constellation.modulate(link.bits[: 2 * TRAINING])


def with_offset(link: harness.Link, offset: float) -> harness.Link:
    carrier = np.exp(2j * np.pi * offset * np.arange(len(link.samples)))
    return replace(link, samples=(link.samples * carrier).astype(np.complex64))


def ours(link: harness.Link) -> Iterator[NDArray[Any]]:
    equalizer = dfbe.Equalizer("qpsk", channel_length=LENGTH, training=training_of(link))
    for samples, _ in link.blocks():
        yield equalizer.process(samples)
    yield equalizer.flush()


def load(peer: peers.GnuRadio, link: harness.Link, setting: Setting) -> None:
    peer.load(replace(link, samples=link.samples * setting.gain), **arrays(link, setting))


def arrays(link: harness.Link, setting: Setting) -> dict[str, Any]:
    sizes = {"forward": FORWARD, "feedback": FEEDBACK}
    return {"training": training_of(link), "step": setting.step, "delay": setting.delay, **sizes}


def data_ber(link: harness.Link, symbols: NDArray[Any]) -> float:
    """The BER after the training, without the last symbols, which the DFE never gives."""
    data = slice(2 * TRAINING, len(link.bits) - 2 * FORWARD)
    return float(np.mean(link.constellation.demodulate(symbols)[data] != link.bits[data]))


def peer_ber(peer: peers.GnuRadio, link: harness.Link, setting: Setting) -> float:
    load(peer, link, setting)
    return data_ber(link, np.nan_to_num(peer.symbols()[setting.delay :]))


def summary(rates: list[float]) -> list[str]:
    lost = sum(rate > LOST for rate in rates)
    return [f"{np.mean(rates):.1e}", f"{np.median(rates):.1e}", f"{lost} of {len(rates)}"]


def compare_errors(peer: peers.GnuRadio) -> Setting:
    """Print the table of errors, and return GNU Radio's best setting on the fading channel."""
    draw = partial(harness.draw_link, STREAM_SIZE)
    fixed = [draw(taps=harness.fixed_taps(), seed=seed) for seed in range(STREAMS)]
    fading = [draw(doppler=1e-4, seed=seed) for seed in range(STREAMS)]
    cases = {
        "fd*Ts=1e-4": fading,
        "fd*Ts=1e-4, offset 1e-3": [with_offset(link, 1e-3) for link in fading],
        "fixed taps": fixed,
        "fixed taps, offset 1e-3": [with_offset(link, 1e-3) for link in fixed],
    }
    rows, chosen = [], []
    for name, links in cases.items():
        rates = {setting: [peer_ber(peer, link, setting) for link in links] for setting in GRID}
        best = min(GRID, key=lambda setting: sum(rates[setting]))
        chosen.append(best)
        label = f"step {best.step}, delay {best.delay}, gain {best.gain}"
        rows.append([f"{name}: GNU Radio, {label}", *summary(rates[best])])
        own = [data_ber(link, np.concatenate(list(ours(link)))) for link in links]
        rows.append([f"{name}: dfbe", *summary(own)])
    print(f"qpsk, 15 dB, L={LENGTH}, {TRAINING} training symbols, streams of {STREAM_SIZE}\n")
    harness.print_table(["channel and equalizer", "BER", "median BER", "streams lost"], rows)
    return chosen[0]


def compare_speed(peer: peers.GnuRadio, setting: Setting) -> None:
    rows = []
    for name, link in (
        ("fd*Ts=1e-4", harness.draw_link(LONG_SIZE, doppler=1e-4)),
        ("fixed taps", harness.draw_link(LONG_SIZE, taps=harness.fixed_taps())),
    ):
        rates = {
            "GNU Radio": peer_ber(peer, link, setting),
            "dfbe": data_ber(link, np.concatenate(list(ours(link)))),
        }
        seconds = harness.best_times({"GNU Radio": peer.run, "dfbe": partial(ours, link)}, 9)
        for who, rate in rates.items():
            speed, ratio = LONG_SIZE / seconds[who] / 1e6, seconds["GNU Radio"] / seconds[who]
            rows.append([f"{name}: {who}", f"{speed:.1f}", f"{ratio:.1f}x", f"{rate:.1e}"])
    print(f"\none stream of {LONG_SIZE}, complex64, blocks of {harness.BLOCK_SIZE}, best of 9\n")
    harness.print_table(["channel and equalizer", "Msym/s", "vs GNU Radio", "BER"], rows)


def main() -> None:
    harness.pin_to_one_core()
    print(harness.describe_machine())
    link = harness.draw_link(STREAM_SIZE)
    try:
        peer = peers.GnuRadio("nlms_dfe", link, **arrays(link, GRID[0]))
    except peers.MissingPeerError as error:
        raise SystemExit(f"missing: {error}") from None
    compare_speed(peer, compare_errors(peer))


if __name__ == "__main__":
    main()
