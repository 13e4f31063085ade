"""Data that lies far from any known symbol."""

import numpy as np
import pytest
from links import TAPS, gaussian
from trained_links import MARGIN, known_symbols

import dfbe
from dfbe import channel

NOISE_VAR = 0.01
# The optical recordings are cut inside the signal, so their last symbols cannot be decided.


def check_frame(rng, frame, offset, stretch, drift=0):
    """Require the right bits, and taps that leave only noise in every `stretch` of samples."""
    bits = rng.integers(2, size=frame.bit_count, dtype=np.uint8)
    sent = frame.modulate(bits)
    rows = len(sent) + len(TAPS) - 1
    taps = TAPS * np.exp(1j * drift * np.outer(np.arange(rows) / rows, [0, 1, -1, 0.5]))
    signal = np.pad(channel.apply_taps(sent, taps, guard=True), MARGIN)
    signal = signal * np.exp(2j * np.pi * offset * np.arange(len(signal)))
    samples = signal + np.sqrt(NOISE_VAR) * gaussian(rng, len(signal))

    burst = dfbe.Receiver(frame).demodulate(samples)
    np.testing.assert_array_equal(burst.bits, bits)
    assert burst.locked and burst.start == MARGIN
    assert burst.noise_var == pytest.approx(NOISE_VAR, rel=0.25)
    assert len(burst.taps) == len(sent) + burst.taps.shape[1] - 1
    rebuilt = channel.apply_taps(sent, burst.taps, guard=True)
    rebuilt = rebuilt * np.exp(2j * np.pi * burst.cfo * np.arange(len(rebuilt)))
    count = len(sent) // stretch * stretch
    missed = np.abs(signal[burst.taps_start :][:count] - rebuilt[:count]) ** 2
    assert np.max(missed.reshape(-1, stretch).mean(axis=1)) < 0.3 * NOISE_VAR


@pytest.mark.parametrize("offset", [0, 0.0037])
def test_300_000_symbols_behind_one_preamble(rng, offset):
    frame = dfbe.Frame.with_preamble(known_symbols(rng, 127), 300_000, "qpsk")
    check_frame(rng, frame, offset, stretch=1000)


@pytest.mark.parametrize("offset", [0, -0.006])
@pytest.mark.parametrize("drift", [0, 2], ids=["static", "drifting"])
def test_data_far_on_both_sides_of_a_midamble(rng, offset, drift):
    frame = dfbe.Frame.with_midamble(known_symbols(rng, 64), 1000, "qpsk")
    check_frame(rng, frame, offset, stretch=258, drift=drift)
