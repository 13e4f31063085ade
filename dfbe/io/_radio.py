"""From a clean baseband stream to what a radio records: its carrier, its noise and its faults."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks, channel
from dfbe._checks import Array, number
from dfbe._resampler import carrier
from dfbe.channel._iq import MAX_GAIN_DB
from dfbe.channel._offsets import INTERPOLATOR_REACH

_LEVEL = 0.125  # of all that is recorded, which leaves room for fading in an integer format
_MOST_DB = 100  # of a tone or DC over the signal, which single precision then still holds
_DC_PHASE = math.pi / 4  # so that I and Q have equal shares


class Radio:
    """Its settings are those of `transmit_file`, and are checked before any sample is made.

    `centre` is in hertz, `real` asks for real audio, and `noise` is the variance of a sample's
    noise beside a signal of unit power.
    """

    def __init__(
        self,
        rate: float,
        centre: float,
        real: bool,
        noise: float,
        *,
        linewidth_hz: float,
        dc_db: float | None,
        tones: ArrayLike,
        iq_gain_db: float,
        iq_phase_deg: float,
        iq_skew: float,
    ) -> None:
        self._centre, self._real, self._noise = Fraction(centre) / Fraction(rate), real, noise
        self._linewidth = number("linewidth_hz", linewidth_hz, 0, rate) / rate
        self._dc_db = None if dc_db is None else number("dc_db", dc_db, -300, _MOST_DB)
        self._tones = _checked_tones(tones, rate, real)
        self._iq = (
            number("iq_gain_db", iq_gain_db, -MAX_GAIN_DB, MAX_GAIN_DB),
            math.radians(number("iq_phase_deg", iq_phase_deg, -90, 90)),
            number("iq_skew", iq_skew, -1, 1),
        )
        if real and any(self._iq):
            raise ValueError(
                "real audio has no I and Q, so it cannot have an I/Q imbalance or skew: "
                "write a WAV file with no carrier, or another format"
            )

    def record(self, blocks: Iterator[Array], random: np.random.Generator) -> Iterator[Array]:
        """Take flat blocks of unit power, none of them empty, and yield the recording's."""
        if self._linewidth:
            # Seeded from a copy, so that a seed gives the same noise with or without it.
            own = np.random.default_rng(copy.deepcopy(random).integers(1 << 63, size=4))
            blocks = _with_phase_noise(blocks, self._linewidth, own)
        blocks = self._on_air(blocks, random)
        if any(self._iq):
            blocks = _with_iq_imbalance(blocks, *self._iq)
        power = 1 + self._noise + sum(10 ** (power_db / 10) for _, power_db in self._tones)
        power *= max(1, 10 ** (self._iq[0] / 10))
        gain = _LEVEL / math.sqrt(power + (0 if self._dc_db is None else 10 ** (self._dc_db / 10)))
        for block in blocks:
            samples = block
            if self._dc_db is not None:
                samples = channel.add_dc(block, self._dc_db, phase=0 if self._real else _DC_PHASE)
            if self._real:
                yield (gain * samples.real).astype(np.float32)
            else:
                yield (gain * samples).astype(np.complex64)

    def _on_air(self, blocks: Iterator[Array], random: np.random.Generator) -> Iterator[Array]:
        """Put the signal on its carrier, and add the tones and the noise."""
        position = 0
        for block in blocks:
            count = len(block)
            samples = block * carrier(self._centre, position, count)
            for frequency, power_db in self._tones:
                samples = channel.add_tone(samples, frequency, power_db, start=position)
            position += count
            if self._real:
                yield math.sqrt(2) * samples.real + random.normal(0, math.sqrt(self._noise), count)
            else:
                noise = random.normal(0, math.sqrt(self._noise / 2), 2 * count)
                yield samples + noise.view(np.complex128)


def _checked_tones(tones: ArrayLike, rate: float, real: bool) -> list[tuple[float, float]]:
    """Return each tone's frequency in cycles per sample, and its power in dB."""
    pairs = _checks.reals("tones", tones)
    if pairs.shape != (0,) and pairs.shape[1:] != (2,):
        raise ValueError(
            f"tones must be a list of (hertz, dB) pairs, like [(1000, -10)], got {tones!r:.60}"
        )
    checked = []
    for hertz, power_db in pairs:
        frequency = number("a tone's frequency in hertz", hertz, -rate / 2, rate / 2) / rate
        if real and abs(frequency) in (0, 0.5):
            raise ValueError(
                f"a tone in real audio must lie between 0 and {rate / 2:g} Hz, got {hertz:g}"
            )
        checked.append((frequency, number("a tone's power in dB", power_db, -300, _MOST_DB)))
    return checked


def _with_phase_noise(
    blocks: Iterator[Array], linewidth: float, random: np.random.Generator
) -> Iterator[Array]:
    phase = 0.0
    for block in blocks:
        oscillator = channel.apply_phase_noise(
            np.ones(len(block)), linewidth, phase=phase, rng=random
        )
        phase = float(np.angle(oscillator[-1]))
        yield block * oscillator


def _with_iq_imbalance(
    blocks: Iterator[Array], gain_db: float, phase: float, skew: float
) -> Iterator[Array]:
    """Overlap the blocks by the reach of the skew, which gives what the whole signal would."""
    margin = INTERPOLATOR_REACH + 1
    held = np.zeros(margin, np.complex128)
    for block in blocks:
        held = np.concatenate([held, block])
        if len(held) > 2 * margin:
            yield channel.apply_iq_imbalance(held, gain_db, phase, skew=skew)[margin:-margin]
            held = held[-2 * margin :]
    yield channel.apply_iq_imbalance(held, gain_db, phase, skew=skew)[margin:]
