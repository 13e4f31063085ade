"""Carrier and clock offsets against analytic tones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dfbe.channel import apply_carrier_offset, apply_clock_offset

BOTH = [(apply_carrier_offset, 0.01), (apply_clock_offset, 9000)]


def tone(frequency, time):
    return np.exp(2j * np.pi * frequency * time)


def test_carrier_offset_moves_a_tone(dtype):
    time = np.arange(100_000)
    out = apply_carrier_offset(tone(0.1, time).astype(dtype), -0.6, sps=4, phase=1)
    assert out.dtype == dtype
    assert_allclose(out, tone(-0.05, time) * np.exp(1j), atol=1e-6)


def test_carrier_offset_continues_across_blocks(rng):
    signal = rng.standard_normal(100)
    whole = apply_carrier_offset(signal, -0.013)
    assert_allclose(apply_carrier_offset(signal[37:], -0.013, start=37), whole[37:])
    assert_allclose(apply_carrier_offset([1, 1], 0.25, start=2**70 + 1), [1j, -1], atol=1e-15)


@pytest.mark.parametrize(("ppm", "delay"), [(0, 0.5), (37, 0), (10_000, 1), (-10_000, -1)])
def test_clock_offset_resamples_tones(ppm, delay, dtype):
    frequencies = np.linspace(-0.45, 0.45, 19)[:, None]
    out = apply_clock_offset(tone(frequencies, np.arange(2500)).astype(dtype), ppm, delay=delay)
    time = np.arange(round(2500 * (1 + ppm / 1e6))) / (1 + ppm / 1e6) - delay
    assert out.dtype == dtype
    assert np.abs(out - tone(frequencies, time))[:, 34:-34].max() < 10 ** (-90 / 20)


def test_whole_sample_delays_are_shifts(rng):
    signal = rng.standard_normal(50)
    assert_allclose(apply_clock_offset(signal, 0), signal, atol=1e-14)
    assert_allclose(apply_clock_offset(signal, 0, delay=1), [0, *signal[:-1]], atol=1e-14)
    assert_allclose(apply_clock_offset(signal, 0, delay=1e-20), signal, atol=1e-14)


@pytest.mark.parametrize("ppm", [-10_000, 10_000])
@pytest.mark.parametrize("delay", [-1, 1])
def test_clock_offset_sees_zeros_past_the_end(ppm, delay, rng):
    for n in (1, 49, 50, 51, 150):
        signal = rng.standard_normal(n)
        out = apply_clock_offset(signal, ppm, delay=delay)
        longer = apply_clock_offset(np.pad(signal, (0, 100)), ppm, delay=delay)
        assert_allclose(out, longer[: len(out)], atol=1e-14)


@pytest.mark.parametrize(("offset", "amount"), BOTH)
def test_axes_and_empty_input(offset, amount, rng):
    signal = rng.standard_normal((3, 200, 2)) + 0j
    before = signal.copy()
    assert_allclose(offset(signal, amount, axis=-2)[2, :, 1], offset(signal[2, :, 1], amount))
    assert np.array_equal(signal, before)
    for shape in [(0,), (3, 0), (0, 3)]:
        assert offset(np.zeros(shape), amount).shape == shape


@pytest.mark.parametrize(("offset", "amount"), BOTH)
def test_bad_samples(offset, amount):
    for samples in (1.0, [1, np.nan], np.full(99, 3.4e38 + 3.4e38j, np.complex64)):
        with pytest.raises(ValueError, match="samples"):
            offset(samples, amount)
    with pytest.raises(ValueError, match="axis"):
        offset([1, 2], amount, axis=1)


@pytest.mark.parametrize(
    ("offset", "options"),
    [
        (apply_carrier_offset, {"cfo": 12}),
        (apply_carrier_offset, {"sps": 0, "cfo": 0}),
        (apply_carrier_offset, {"phase": np.inf, "cfo": 0}),
        (apply_carrier_offset, {"start": -1, "cfo": 0}),
        (apply_clock_offset, {"ppm": 1e18}),
        (apply_clock_offset, {"delay": 2, "ppm": 0}),
    ],
)
def test_bad_settings(offset, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        offset([1, 2], **options)
