"""The faults that `transmit_file` puts in a recording, measured in that recording."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dfbe
from dfbe import channel, io

FRAME = dfbe.Frame.with_preamble(dfbe.sequences.m_sequence(63), 2000, "qpsk")
WAVEFORM = io.Waveform(FRAME, 2400, 0.35)
RATE = 19_200


@pytest.fixture
def record(tmp_path):
    def samples(name="x.npy", **options):
        options = {"channel": "none", "snr_db": 300, "gap": 0, "rng": 3, "rate": RATE} | options
        io.transmit_file(tmp_path / name, WAVEFORM, **options)
        with io.open_recording(tmp_path / name, rate=RATE) as recording:
            return np.concatenate(list(recording.blocks(1 << 16))).astype(complex)

    return samples


def test_phase_noise_is_one_walk_across_the_blocks(record):
    clean, noisy = record(), record(linewidth_hz=30)
    turn = noisy * clean.conj()
    steps = np.angle(turn[1:] * turn[:-1].conj())[200:-400]
    deviation = np.sqrt(2 * np.pi * 30 / RATE)
    assert steps.std() == pytest.approx(deviation, rel=0.02)
    assert np.abs(steps).max() < 5 * deviation
    assert_allclose(np.abs(noisy), np.abs(clean), atol=1e-6)


def test_phase_noise_leaves_the_noise_of_a_seed_alone(record):
    assert_allclose(record(snr_db=0, linewidth_hz=1e-15), record(snr_db=0), atol=1e-6)


@pytest.mark.parametrize(("name", "carrier"), [("x.npy", 0), ("x.wav", 1800)])
def test_tones_and_dc_have_their_places_and_powers(record, name, carrier):
    clean = record(name, carrier=carrier)
    faulty = record(name, carrier=carrier, dc_db=3, tones=[(-777.7, -10), (5000, 6)])
    waves = np.exp(2j * np.pi / RATE * np.outer(np.arange(len(clean)), [0, -777.7, 5000]))
    if carrier:
        waves = waves.real * [1, np.sqrt(2), np.sqrt(2)]
    basis = np.c_[clean / np.sqrt(np.mean(np.abs(clean[200:-400]) ** 2)), waves]
    amplitudes = np.linalg.lstsq(basis, faulty, rcond=None)[0]
    assert_allclose(20 * np.log10(np.abs(amplitudes[1:] / amplitudes[0])), [3, -10, 6], atol=0.05)
    assert_allclose(basis @ amplitudes, faulty, atol=1e-4)
    assert faulty.std() < clean.std()


@pytest.mark.parametrize("skew", [0, 0.4, -1])
def test_iq_imbalance_in_blocks_is_that_of_the_whole_recording(record, skew):
    faulty = record(snr_db=10, iq_gain_db=-2, iq_phase_deg=30, iq_skew=skew)
    expected = channel.apply_iq_imbalance(record(snr_db=10), -2, np.pi / 6, skew=skew)
    assert_allclose(faulty, expected, atol=1e-6)


def test_memory_does_not_grow_with_the_recording(tmp_path):
    faults = {"linewidth_hz": 1, "dc_db": 0, "tones": [(100, 0)], "iq_skew": 0.5}
    peaks = []
    for gap in 5000, 5000, 50_000:  # the first run also fills the caches
        tracemalloc.start()
        io.transmit_file(tmp_path / "x.cfile", WAVEFORM, frames=1, gap=gap, rng=0, **faults)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
