"""Test recordings: frames sent through a simulated channel."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import Array, FloatArray, Seed, number
from dfbe._resampler import Resampler
from dfbe.channel import DelayLine, Fading, Profile
from dfbe.io._frame_file import Waveform
from dfbe.io._front_end import check_rates
from dfbe.io._radio import Radio
from dfbe.io._receive import Path, as_waveform, per_symbol
from dfbe.io._recordings import _formats, write_recording

NO_CHANNEL = "none"

_SPS = 4  # at which the channel is simulated
_REACH = 6  # symbols on each side, of the filter that takes it from there to the recording's rate
_PULSE = 24  # symbols of the pulse that are kept
_USUAL_DOPPLER = 1e-4  # cycles per symbol, for a channel that names none
_BLOCK = 1 << 14  # samples of the recording at a time, or else one symbol
_MOST_BITS = 1 << 28
_MOST_SAMPLES = 1 << 32


class Transmission(NamedTuple):
    """What `transmit_file` sent."""

    bits: Array
    """A row for each frame."""
    times: FloatArray
    """Of each frame's first symbol on the first path, in seconds."""
    rate: float
    """Of the recording, in hertz."""


def transmit_file(
    path: Path,
    frame: Path | Waveform,
    bits: ArrayLike | None = None,
    *,
    frames: int = 3,
    gap: int = 200,
    channel: str = "proakis-a",
    doppler_hz: float | None = None,
    snr_db: float = 20.0,
    offset_hz: float = 0.0,
    linewidth_hz: float = 0.0,
    dc_db: float | None = None,
    tones: ArrayLike = (),
    iq_gain_db: float = 0.0,
    iq_phase_deg: float = 0.0,
    iq_skew: float = 0.0,
    rate: float | None = None,
    carrier: float = 0.0,
    format: str | None = None,
    rng: Seed = None,
) -> Transmission:
    """Write a recording of frames that have passed through a channel.

    Parameters
    ----------
    path, format
        As for `write_recording`. A WAV file with a `carrier` is real audio, and all else is I/Q.
    frame
        A frame file, or a `Waveform`.
    bits, frames
        The bits of a whole number of frames. Without them, `frames` random ones are sent.
    gap
        Symbols of noise alone before and after each frame.
    channel
        One of `dfbe.channel.Profile.names`, or ``"none"``.
    doppler_hz
        How fast it fades. The default is the channel's own, or 1e-4 of the symbol rate.
    snr_db
        The mean Es/N0.
    offset_hz
        An error in the carrier, for the receiver to find.
    linewidth_hz
        Phase noise on the carrier: the full width at half power of its spectrum.
    dc_db
        The power of a DC offset over the signal's. I and Q have equal shares of it.
    tones
        Pairs of a tone's place in the recording, in hertz, and its power over the signal's, in dB.
    iq_gain_db, iq_phase_deg, iq_skew
        Q's error in gain, in phase (degrees) and in timing (samples of the recording), as in
        `dfbe.channel.apply_iq_imbalance`. They act on the tones and the noise too. Not for real
        audio.
    rate
        In hertz. The default is 8 times the symbol rate, or more for a high carrier.
    carrier
        Where to centre the signal, in hertz.
    rng
        A seed or a `numpy.random.Generator`.
    """
    waveform, random = as_waveform(frame), _checks.generator(rng)
    symbol_rate, gap = waveform.symbol_rate, _checks.integer("gap", gap, 0)
    snr_db, centre = number("snr_db", snr_db, -100, 300), number("carrier", carrier)
    kind = _formats.by_ending(os.fspath(path)) if format is None else _formats.named(format)
    real = kind == "wav" and centre != 0
    centre += number("offset_hz", offset_hz)
    rate = _checked_rate(rate, waveform, centre, real)
    # A real signal has its noise at negative frequencies too, which are not part of N0.
    noise = 10 ** (-snr_db / 10) * rate / symbol_rate / (2 if real else 1)
    radio = Radio(
        rate,
        centre,
        real,
        noise,
        linewidth_hz=linewidth_hz,
        dc_db=dc_db,
        tones=tones,
        iq_gain_db=iq_gain_db,
        iq_phase_deg=iq_phase_deg,
        iq_skew=iq_skew,
    )
    profile, fading = _channel(channel, waveform, doppler_hz, random)
    rows = _checked_bits(bits, frames, waveform, random)

    period = len(waveform.frame) + gap
    if (len(rows) * period + gap) * rate / symbol_rate > _MOST_SAMPLES:
        raise ValueError(f"frames, gap and rate must give at most {_MOST_SAMPLES:,} samples")
    spacing = _SPS * Fraction(symbol_rate) / Fraction(rate)
    resampler = Resampler.from_kernel(spacing, np.sinc, _REACH * _SPS, taper=5)
    size = max(int(_BLOCK * symbol_rate / rate), 1)
    symbols = _symbols(waveform, rows, gap, profile.length, size)
    clean = _through(symbols, profile.length, fading, resampler)
    write_recording(path, radio.record(filter(len, clean), random), rate, format=format)
    starts = gap + profile.precursors + period * np.arange(len(rows), dtype=np.float64)
    return Transmission(rows, starts / symbol_rate, rate)


def _checked_rate(rate: float | None, waveform: Waveform, centre: float, real: bool) -> float:
    symbol_rate = waveform.symbol_rate
    half_width = (1 + waveform.rolloff) * symbol_rate / 2
    least = 2 * (abs(centre) + half_width)
    if real and abs(centre) < half_width:
        raise ValueError(
            f"carrier must be at least {half_width:g} Hz in real audio, which is half the "
            f"signal's width, got {centre:g}"
        )
    if rate is None:
        rate = math.ceil(symbol_rate * max(8, math.ceil(1.25 * least / symbol_rate)))
    rate, _ = check_rates(rate, symbol_rate)
    if rate < least:
        raise ValueError(f"rate must be at least {least:g} Hz to hold this signal, got {rate:g}")
    return rate


def _channel(
    name: str, waveform: Waveform, doppler_hz: float | None, random: np.random.Generator
) -> tuple[Profile, Fading]:
    if not isinstance(name, str):
        raise TypeError(f"channel must be a name, got {name!r:.60}")
    flat = name.lower() == NO_CHANNEL

    def sampled(length: int | None) -> Profile:
        paths = ([0.0], [1.0]) if flat else name
        rate, rolloff = waveform.symbol_rate, waveform.rolloff
        return Profile(paths, rate, sps=_SPS, pulse="rrc", rolloff=rolloff, length=length)

    profile = sampled(sampled(None).length + _PULSE)
    if doppler_hz is not None and (flat or profile.taps is not None):
        raise ValueError(f"doppler_hz cannot be given for {name!r}, which does not fade")
    doppler = _USUAL_DOPPLER if profile.doppler is None else profile.doppler
    if doppler_hz is not None:
        doppler = per_symbol("doppler_hz", doppler_hz, waveform.symbol_rate, 0.5)
    return profile, Fading(profile, doppler=doppler, k_factor=math.inf if flat else 0, rng=random)


def _checked_bits(
    bits: ArrayLike | None, frames: int, waveform: Waveform, random: np.random.Generator
) -> Array:
    count = waveform.frame.bit_count
    if bits is None:
        frames = _checks.integer("frames", frames, 1, _MOST_BITS // count)
        return random.integers(2, size=(frames, count), dtype=np.uint8)
    array = _checks.numbers("bits", bits, real=True)
    _checks.require("bits", array, (array == 0) | (array == 1), "0 or 1")
    if not array.size or array.size % count:
        raise ValueError(f"bits must fill whole frames of {count}, got {array.size}")
    return array.astype(np.uint8).reshape(-1, count)


def _symbols(waveform: Waveform, rows: Array, gap: int, tail: int, size: int) -> Iterator[Array]:
    """Yield the frames and the silence around them, at most `size` symbols at a time."""

    def silence(count: int) -> Iterator[Array]:
        return (np.zeros(min(size, count - done)) for done in range(0, count, size))

    points = waveform.frame.constellation.points
    for row in rows:
        yield from silence(gap)
        symbols = waveform.frame.modulate(row) / np.sqrt(np.mean(np.abs(points) ** 2))
        yield from np.split(symbols, range(size, len(symbols), size))
    yield from silence(gap + tail)


def _through(
    symbols: Iterator[Array], length: int, fading: Fading, resampler: Resampler
) -> Iterator[Array]:
    line = DelayLine(length, branches=_SPS)
    for block in symbols:
        samples = line.process(block, fading.generate(len(block)))
        yield resampler.process(samples.reshape(-1, 1))[:, 0]
    yield resampler.flush()[:, 0]
