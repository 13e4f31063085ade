"""Mixing, matched filtering and resampling, against signals that are known in continuous time."""

import numpy as np
import pytest

from dfbe.io import FrontEnd


def run(front, samples, cuts=()):
    return np.concatenate([*map(front.process, np.split(samples, sorted(cuts))), front.flush()])


def pulse_spectrum(frequency, rolloff):
    """Of the root raised cosine, with frequency in cycles per symbol."""
    edge = np.clip((np.abs(frequency) - (1 - rolloff) / 2) / rolloff, 0, 1)
    return np.cos(np.pi / 2 * edge)


def periodic_signal(symbols, rolloff, time):
    """Sum the Fourier series of the symbols' pulse train, at `time` in symbols."""
    harmonics = np.arange(-len(symbols), len(symbols))
    weights = np.fft.fft(symbols)[harmonics] * pulse_spectrum(harmonics / len(symbols), rolloff)
    return np.exp(2j * np.pi * np.outer(time, harmonics / len(symbols))) @ weights / len(symbols)


@pytest.mark.parametrize("sps", [1, 2, 3])
@pytest.mark.parametrize(
    ("rate", "carrier"),
    [(3600, 0), (12_600, 1440), (11_025, -1800), (8000.37, 700.5), (2700, 0), (96_000, 31e3)],
)
def test_symbols_come_out_at_their_own_times(rng, rate, carrier, sps):
    symbols = rng.choice([1, 1j, -1, 0.3 - 2j], 31)
    time = np.arange(int(rate * 400 / 1800)) / rate
    sent = periodic_signal(symbols, 0.35, time * 1800) * np.exp(2j * np.pi * carrier * time)
    samples = run(FrontEnd(rate, 1800, 0.35, carrier=carrier, sps=sps), sent)
    assert len(samples) == pytest.approx(400 * sps, abs=1)
    np.testing.assert_allclose(samples[::sps][20:380], np.resize(symbols, 400)[20:380], atol=0.02)


def test_real_audio_gives_either_sideband(rng):
    symbols = rng.choice([1, 1j, -1, 0.3 - 2j], 31)
    time = np.arange(2000) / 9600
    audio = 2 * (periodic_signal(symbols, 0.3, time * 2400) * np.exp(3600j * np.pi * time)).real
    for carrier, expected in (1800, symbols), (-1800, symbols.conj()):
        samples = run(FrontEnd(9600, 2400, 0.3, carrier=carrier, sps=1), audio)
        np.testing.assert_allclose(samples[31:62], expected, atol=0.02)


@pytest.mark.parametrize("rate", [48_000, 288_000])
@pytest.mark.parametrize("offset", [1900, -3600, 7200, 23_000, 28_000, -28_800, 58_000])
def test_other_signals_are_removed(rate, offset):
    tone = np.exp(2j * np.pi * offset / rate * np.arange(rate // 6))
    assert np.abs(run(FrontEnd(rate, 1800, 0.31), tone)[50:-50]).max() < 3e-4


@pytest.mark.parametrize("rate", [2400, 4800, 11_025, 48_000.5, 2.048e6])
def test_block_sizes_do_not_matter(rng, rate):
    count = min(int(5 * rate), 600_000)
    samples = rng.normal(size=(count, 4)).view(complex)
    front = FrontEnd(rate, 2400, 0.2, carrier=777.7, branches=2)
    whole = run(front, samples)
    np.testing.assert_array_equal(run(front, samples, [0, 1, *rng.integers(count, size=20)]), whole)
    alone = run(FrontEnd(rate, 2400, 0.2, carrier=777.7), samples[:, 1])
    np.testing.assert_allclose(whole[:, 1], alone, atol=1e-12)
    assert front.output_rate == 4800
    assert len(whole) == pytest.approx(count / rate * front.output_rate, abs=1)


def test_the_carrier_stays_in_phase_across_chunks():
    tone = np.exp(2j * np.pi * 1234.5 / 11_025 * np.arange(200_000))
    samples = run(FrontEnd(11_025, 2400, 0.2, carrier=1234.5), tone)
    np.testing.assert_allclose(samples[50:-50], 1, atol=1e-3)


def test_one_sample_per_symbol_is_left_as_it_is(rng):
    samples = rng.normal(size=10_000).view(complex)
    np.testing.assert_array_equal(run(FrontEnd(300, 300, 0.5, sps=1), samples), samples)


def test_a_refused_block_leaves_the_stream_whole(rng):
    samples = rng.normal(size=9000)
    front = FrontEnd(8000, 1000, 0.35, carrier=1500)
    expected = run(front, samples)
    head = front.process(samples[:5000])
    with pytest.raises(ValueError, match=r"block\[1\] is nan"):
        front.process([1, np.nan])
    with pytest.raises(ValueError, match="block must have shape"):
        front.process(np.ones((3, 2)))
    np.testing.assert_array_equal(np.r_[head, run(front, samples[5000:])], expected)
    assert front.flush().shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((1000, 2400, 0.3), {}, "rate must be from 1 to"),
        ((1e12, 2400, 0.3), {}, "rate must be from 1 to"),
        ((0, 2400, 0.3), {}, "rate must be above 0"),
        ((8000, 2400, 1.5), {}, "rolloff"),
        ((8000, 2400, 0.3), {"carrier": 7.1e6}, "not the radio's frequency"),
        ((8000, 2400, 0.3), {"sps": 0}, "sps"),
    ],
)
def test_bad_settings_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        FrontEnd(*arguments, **options)
