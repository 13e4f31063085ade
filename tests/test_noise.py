"""Noise as it really is: coloured, in the direction of a real signal, or with clicks."""

import copy
import pickle

import numpy as np
import pytest
from links import gaussian
from scipy.signal import fftconvolve, firwin, lfilter
from trained_links import run, stream_and_burst, transmit, with_chance

import dfbe


def interferer(rng, count, frequency):
    """Narrow noise of power 1."""
    band = fftconvolve(gaussian(rng, count), firwin(201, 0.08), "same")
    return band / band.std() * np.exp(2j * np.pi * frequency * np.arange(count))


def add_clicks(rng, link, size):
    """Adds them to a row in 100, and returns which."""
    rows = np.arange(50, len(link.noise) - 50, 100) + rng.integers(20)
    link.noise[rows] += size * np.exp(2j * np.pi * rng.random(len(rows)))
    return rows


def best_scale(llr, bits):
    """The factor that would make these LLRs likeliest."""
    margins, scales = llr * (1 - 2.0 * bits), np.geomspace(0.25, 4, 57)
    return scales[np.argmin([np.logaddexp(0, -scale * margins).sum() for scale in scales])]


@stream_and_burst
def test_coloured_noise_costs_what_it_does_behind_the_true_filter(rng, errors):
    link, pole = transmit(rng, 8000, snr_db=11), 0.8 * np.exp(1.1j)
    white, link.noise = link.noise, lfilter([1], [1, -pole], link.noise)
    ideal = dfbe.equalize(
        lfilter([1, -pole], [1], link.signal) + 10 ** (1 / 20) * white,
        "qpsk",
        taps=np.convolve(link.taps, [1, -pole]),
        noise_var=link.noise_var,
    )
    wrong = np.abs(ideal[: len(link.sent)] - link.sent) > 1e-3
    assert errors(link) <= with_chance(wrong[link.is_data].sum())


@stream_and_burst
def test_a_narrow_interferer_as_strong_as_the_signal_costs_little(rng, errors):
    link = transmit(rng, 6000, snr_db=14, training=256)
    allowed = link.allowed(3)
    link.noise += interferer(rng, len(link.noise), 0.21)
    assert errors(link) <= allowed


@pytest.mark.parametrize("is_real", [True, False])
def test_the_llrs_of_bpsk_are_calibrated_in_real_and_in_complex_noise(rng, is_real):
    bits = rng.integers(2, size=12_000, dtype=np.uint8)
    sent = dfbe.Constellation("bpsk").modulate(bits)
    samples = np.convolve(sent, [0.3, 0.9, 0.3]) + 0.55 * gaussian(rng, len(sent) + 2)
    samples = (samples.real if is_real else samples) * np.exp(0.7j)
    llr = run(dfbe.Equalizer("bpsk", training=sent[:256], output="llr"), samples)
    assert 0.75 < best_scale(llr[256 : len(bits)], bits[256:]) < 1.4


@stream_and_burst
@pytest.mark.parametrize("size", [10, 1000])
def test_multipath_recovers_the_symbols_under_clicks(rng, errors, size):
    link = transmit(rng, 6000, snr_db=15)
    erased = copy.deepcopy(link)
    rows = add_clicks(rng, link, size)
    erased.taps = np.tile(link.taps, (len(link.signal), 1))
    erased.taps[rows] = erased.signal[rows] = erased.noise[rows] = 0
    assert errors(link) <= erased.allowed(2)


def test_a_click_on_a_flat_channel_erases_its_symbol_alone(rng):
    link = transmit(rng, 4000, snr_db=15, taps=np.array([0.6 - 0.8j]))
    rows = add_clicks(rng, link, 30)[3:]
    llr = np.abs(run(link.equalizer(output="llr"), link.samples)).reshape(-1, 2)
    assert llr[rows].max() < 1
    assert np.median(llr[rows + 1]) > 20


def test_blocks_and_copies_change_nothing(rng):
    link = transmit(rng, 5000, snr_db=14, training=256)
    link.noise += interferer(rng, len(link.noise), -0.3)
    add_clicks(rng, link, 20)
    expected = run(link.equalizer(output="llr", channel_length=6), link.samples)
    equalizer = link.equalizer(output="llr", channel_length=6)
    first = equalizer.process(link.samples[:2300])
    for other in copy.copy(equalizer), pickle.loads(pickle.dumps(equalizer)):
        rest = run(other, link.samples[2300:], cuts=(7, 1000))
        np.testing.assert_array_equal(np.r_[first, rest], expected)
