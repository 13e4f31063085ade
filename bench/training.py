"""The equalizers that learn the channel: Equalizer(training=...) and the adapting peers.

A peer gets the best of a grid of settings, chosen for each channel with the sent bits in hand.
dfbe has no settings.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dfbe

from . import harness, page, peers
from .harness import Link
from .rows import Missing, Row

OURS, GNU_RADIO, LIQUID = "beam, training=", "GNU Radio NLMS DFE 10+4", "liquid-dsp LMS, 15 taps"
FIXED, FADING = "fixed taps", "fd·Ts=1e-4"
LENGTH, TRAINING = 5, 200
FORWARD, FEEDBACK, LIQUID_TAPS = 10, 4, 15
STREAM_SIZE = 20_000
LOST = 0.05  # a stream with a higher BER counts as lost

Setting = dict[str, float]
Maker = Callable[[Link, Setting], Row]


def grid(**axes: tuple[float, ...]) -> list[Setting]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def training_of(link: Link) -> NDArray[Any]:
    return link.constellation.modulate(link.bits[: 2 * TRAINING]).astype(np.complex64)


def with_offset(link: Link, offset: float) -> Link:
    carrier = np.exp(2j * np.pi * offset * np.arange(len(link.samples)))
    return replace(link, samples=(link.samples * carrier).astype(np.complex64))


def _row(link: Link, run: Callable[[], Any], symbols: NDArray[Any]) -> Row:
    """The BER leaves out the training, and the last symbols, which the peers never give."""
    data = slice(2 * TRAINING, len(link.bits) - 2 * LIQUID_TAPS)
    return Row(run, len(link.samples), link.bit_error_rate([symbols], data), "learned")


def ours() -> Maker:
    def make(link: Link, _: Setting) -> Row:
        equalizer = dfbe.Equalizer("qpsk", channel_length=LENGTH, training=training_of(link))

        def run() -> Iterator[NDArray[Any]]:
            for samples, _ in link.blocks():
                yield equalizer.process(samples)
            yield equalizer.flush()

        return _row(link, run, np.concatenate(list(run())))

    return make


def gnu_radio() -> Maker:
    """Its rows share their processes, so only the latest can be run."""
    peer: peers.GnuRadio | None = None

    def make(link: Link, setting: Setting) -> Row:
        nonlocal peer
        scaled = replace(link, samples=link.samples * setting["gain"])
        arrays = {
            "training": training_of(link),
            "forward": FORWARD,
            "feedback": FEEDBACK,
            **setting,
        }
        if peer is None:
            peer = peers.GnuRadio("nlms_dfe", scaled, **arrays)
        else:
            peer.load(scaled, **arrays)
        return _row(link, peer.run, peer.symbols()[int(setting["delay"]) :])

    return make


def liquid() -> Maker:
    peer = peers.Liquid()

    def make(link: Link, setting: Setting) -> Row:
        delay, out = int(setting["delay"]), np.empty_like(link.samples)
        equalize = partial(
            peer.equalize, link.samples, training_of(link), LIQUID_TAPS, delay, setting["step"], out
        )
        return _row(link, lambda: [equalize()], equalize()[delay:])

    return make


STEPS = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)
LEARNERS: dict[str, tuple[Callable[[], Maker], list[Setting]]] = {
    OURS: (ours, [{}]),
    # Its QPSK has magnitude 2, so a gain of 2 matches the samples to its feedback.
    GNU_RADIO: (gnu_radio, grid(step=STEPS[1:], delay=(5, 7, 9), gain=(2, 4, 8))),
    LIQUID: (liquid, grid(step=STEPS, delay=(5, 7, 9, 11, 13))),
}


@dataclass(frozen=True)
class Tuned:
    setting: Setting
    rates: list[float]  # the BER of each stream


Tuning = dict[tuple[str, str], Tuned | Missing]


def tune(streams: int) -> Tuning:
    """Find each equalizer's best setting on each channel."""
    draw = partial(harness.draw_link, STREAM_SIZE)
    channels = {
        FIXED: [draw(taps=harness.fixed_taps(), seed=seed) for seed in range(streams)],
        FADING: [draw(doppler=1e-4, seed=seed) for seed in range(streams)],
    }
    for name, links in list(channels.items()):
        channels[f"{name}, offset 1e-3"] = [with_offset(link, 1e-3) for link in links]
    tuning: Tuning = {}
    for who, (start, settings) in LEARNERS.items():
        try:
            make = start()
            for name, links in channels.items():
                tuning[name, who] = _best(make, settings, links)
        except peers.MissingPeerError as error:
            tuning |= {(name, who): Missing(str(error)) for name in channels}
    return tuning


def _best(make: Maker, settings: list[Setting], links: list[Link]) -> Tuned:
    best = Tuned({}, [np.inf])
    for setting in settings:
        rates: list[float] = []
        for link in links:
            rates.append(make(link, setting).ber or 0.0)
            if sum(rates) >= sum(best.rates):
                break
        else:
            best = Tuned(setting, rates)
    return best


def speed_rows(link: Link, channel: str, tuning: Tuning) -> dict[str, Row | Missing]:
    found: dict[str, Row | Missing] = {}
    for who, (start, _) in LEARNERS.items():
        tuned = tuning[channel, who]
        found[who] = tuned if isinstance(tuned, Missing) else start()(link, tuned.setting)
    return found


def table(tuning: Tuning) -> str:
    lines = []
    for (name, who), tuned in sorted(tuning.items(), key=lambda item: item[0][0]):
        if isinstance(tuned, Missing):
            lines.append([name, who, "missing", "", "", ""])
            continue
        rates, setting = tuned.rates, ", ".join(f"{k} {v}" for k, v in tuned.setting.items())
        lost = f"{sum(rate > LOST for rate in rates)} of {len(rates)}"
        lines.append([name, who, setting, f"{np.mean(rates):.1e}", f"{np.median(rates):.1e}", lost])
    caption = (
        f"QPSK, 15 dB, L={LENGTH}, {TRAINING} training symbols, streams of {STREAM_SIZE:,}. "
        f"A stream is lost if its BER is above {LOST}."
    )
    header = ["channel", "equalizer", "best setting", "BER", "median BER", "lost"]
    return page.table(caption, header, lines, text=3)
