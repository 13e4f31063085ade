"""The resampler, against dense sums and against tones that are known in continuous time."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dfbe import _core
from dfbe._resampler import Resampler


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def run(resampler, samples, cuts=()):
    blocks = np.split(samples, sorted(cuts))
    return np.concatenate([*map(resampler.process, blocks), resampler.flush()])


@pytest.mark.parametrize("isa", _core.available_isas())
@pytest.mark.parametrize(("taps", "phases"), [(16, 1), (48, 7)])
def test_the_kernel_is_a_dense_sum(monkeypatch, rng, isa, dtype, taps, phases):
    monkeypatch.setenv("DFBE_ISA", isa)
    response = rng.normal(size=taps * phases + 1).astype(np.float32)
    response[[0, -1]] = 0
    times = np.arange(len(response)) / phases - taps // 2
    entries = np.arange(phases + 1)[:, None] + phases * np.arange(taps - 1, -1, -1)
    polyphase = _core.Polyphase(response[entries])
    grids = [(-40.3, 0.77, 301), (190.1, -1.31, 202), (0, 1, 151), (7.5, 0, 3), (-1e-20, 31.7, 4)]
    for length in 0, 1, 150:
        antennas = noise(rng, length, 3).astype(dtype).T
        for samples in antennas, antennas.copy(), antennas[:, ::-1]:
            for offset, spacing, count in [*grids, (1e12, 1, 1), (0, 1, 0)]:
                lags = offset + spacing * np.arange(count) - np.arange(length)[:, None]
                out = polyphase.resample(samples, offset, spacing, count)
                assert out.dtype == dtype
                expected = samples @ np.interp(lags, times, response)
                assert_allclose(out, expected, atol=2e-5 if dtype == np.complex64 else 1e-10)


def test_the_lowpass_is_a_sinc_under_a_kaiser_window():
    weights = _core.design_lowpass(0.2, 11, 6, 4)
    response = np.pad(np.sinc(0.4 * np.arange(-44, 45) / 4) * np.kaiser(89, 6), 20)
    response[[20, -21]] = 0
    expected = response[np.arange(5)[:, None] + 4 * np.arange(31, -1, -1)]
    assert_allclose(weights, expected / expected.sum(1, keepdims=True), atol=1e-7)


def test_the_binding_refuses_what_c_cannot_take():
    polyphase = _core.Polyphase(np.ones((2, 16)))
    for shape in (1, 16), (2, 17), (2, 0):
        with pytest.raises(ValueError, match="weights"):
            _core.Polyphase(np.ones(shape))
    with pytest.raises(ValueError, match="samples"):
        polyphase.resample(np.ones((1, 9)), 0, 1, 1)
    with pytest.raises(ValueError, match="positions"):
        polyphase.resample(np.ones((1, 9), complex), np.nan, 1, 1)
    with pytest.raises(ValueError, match="reach"):
        _core.design_lowpass(0.5, np.inf, 5, 4)


def test_a_lopsided_kernel_is_a_convolution(rng):
    def kernel(time):
        return np.exp(-((time - 1.5) ** 2) / 4) / np.sqrt(4 * np.pi)

    spacing, samples = Fraction(0.0371), noise(rng, 200, 2)
    resampler = Resampler.from_kernel(spacing, kernel, 12, 0, channels=2, shift=Fraction(1, 7))
    mixed = samples * np.exp(2j * np.pi / 7 * np.arange(200))[:, None]
    lags = np.arange(0, 200, 0.0371)[:, None] - np.arange(200)
    assert_allclose(run(resampler, samples), kernel(lags) @ mixed, atol=1e-5)


@pytest.mark.parametrize("sps", [1.5, 1.6, 1.83, 2, 2.0001, 2.5, 3, 4.594, 8, 27.3, 63.9, 64])
def test_two_samples_a_symbol_keep_the_band_and_nothing_else(sps):
    wanted = np.linspace(-0.7, 0.7, 29)
    unwanted = np.r_[np.arange(1.3, min(sps / 2, 2), 0.02), np.arange(2, sps / 2, 0.77)]
    frequencies = np.r_[wanted, unwanted]
    tones = np.exp(2j * np.pi / sps * np.outer(np.arange(int(120 * sps)), frequencies))
    out = run(Resampler.to_two_per_symbol(sps, len(frequencies)), tones)
    expected = np.exp(1j * np.pi * np.outer(np.arange(len(out)), frequencies)) * (frequencies < 1)
    assert np.abs(out - expected)[50:-50].max() < 1e-3


@pytest.mark.parametrize("sps", [1.5, np.pi, 64])
def test_blocks_copies_and_saved_states_change_no_bit(rng, sps, dtype):
    samples = noise(rng, int(3500 * sps), 2)
    resampler = Resampler.to_two_per_symbol(sps, 2, dtype)
    whole = run(resampler, samples)
    assert (whole.dtype, len(whole)) == (dtype, np.ceil(2 * len(samples) / sps))
    cuts = [0, 1, *rng.integers(len(samples), size=30)]
    assert_array_equal(run(resampler, samples, cuts), whole)
    for cut in 0, 5, len(samples) // 2:
        head = resampler.process(samples[:cut])
        loaded = Resampler.to_two_per_symbol(sps, 2, dtype)
        loaded.load(resampler.save())
        for stream in resampler.copy(), pickle.loads(pickle.dumps(resampler)), loaded, resampler:
            assert_array_equal(np.r_[head, run(stream, samples[cut:])], whole)
    resampler.process(samples)
    resampler.reset()
    assert resampler.flush().shape == (0, 2)
    with pytest.raises(ValueError, match="saved state"):
        resampler.load((0, b"abc"))


def test_positions_are_exact_late_in_a_stream():
    resampler, first = Resampler.to_two_per_symbol(np.pi), 3**40 << 11
    resampler.load((first, resampler.save()[1]))
    out = run(resampler, np.exp(0.5j * np.arange(9000))[:, None])[:, 0]
    time = float(first * Fraction(np.pi) / 2 % 1) + np.pi / 2 * np.arange(len(out))
    assert_allclose(out[20:-20], np.exp(0.5j * time)[20:-20], atol=1e-3)
