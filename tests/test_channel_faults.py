"""Phase noise, DC, tones and I/Q imbalance, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from dfbe.channel import add_dc, add_tone, apply_iq_imbalance, apply_phase_noise

FAULTS = {
    apply_phase_noise: {"linewidth": 0.01, "rng": 1},
    add_tone: {"frequency": 0.1, "power_db": 3},
    add_dc: {"power_db": 3},
    apply_iq_imbalance: {"gain_db": 1, "phase": 0.1, "skew": 0.3},
}


def test_phase_noise_has_a_lorentzian_line_of_the_given_width(rng, dtype):
    out = apply_phase_noise(np.ones(1 << 20, dtype), 0.04, sps=4, rng=rng)
    frequency, density = signal.welch(out, 4, nperseg=2048, detrend=False, return_onesided=False)
    lorentzian = 0.02 / np.pi / (0.02**2 + frequency**2)
    ratio = (density / lorentzian)[np.abs(frequency) < 0.2]
    assert_allclose(ratio, 1, atol=0.2)
    assert ratio.mean() == pytest.approx(1, abs=0.02)
    assert_allclose(np.abs(out), 1, atol=1e-6)


def test_frames_have_their_own_oscillators_and_antennas_share_one(rng):
    out = apply_phase_noise(np.ones((4000, 50, 2)), 0.005, phase=1, axis=-2, rng=rng)
    assert_array_equal(out[..., 0], out[..., 1])
    assert_allclose(out[..., 0].mean(0), np.exp(1j - np.pi * 0.005 * np.arange(1, 51)), atol=0.04)


def test_phase_noise_continues_across_blocks():
    random = np.random.default_rng(5)
    head = apply_phase_noise(np.ones(37), 0.1, rng=random)
    tail = apply_phase_noise(np.ones(63), 0.1, phase=np.angle(head[-1]), rng=random)
    assert_allclose(np.r_[head, tail], apply_phase_noise(np.ones(100), 0.1, rng=5))


def test_a_tone_and_dc_are_one_line_each():
    out = add_tone(np.zeros(1000), -0.6, -10, signal_power=4, sps=4, phase=1)
    expected = np.zeros(1000, complex)
    expected[[-150, 0]] = np.sqrt(0.4) * np.exp(1j), 30 * np.exp(-2j)
    assert_allclose(
        np.fft.fft(add_dc(out, 20, signal_power=9, phase=-2)) / 1000, expected, atol=1e-9
    )


def test_a_tone_continues_across_blocks():
    assert_allclose(add_tone([0, 1], 0.25, 0, start=2**70 + 1), [1j, 0], atol=1e-15)


@pytest.mark.parametrize(
    ("gain_db", "phase", "skew"), [(1, 0, 0), (0, -0.1, 0), (0, 0, 0.2), (-2, 0.3, -0.7), (3, 1, 1)]
)
@pytest.mark.parametrize("line", [-410, 30, 250])
def test_image_rejection(gain_db, phase, skew, line, dtype):
    tone = np.exp(2j * np.pi * line / 1000 * np.arange(-50, 1050)).astype(dtype)
    out = apply_iq_imbalance(tone, gain_db, phase, skew=skew)
    assert_array_equal(out.real, tone.real)
    spectrum = np.abs(np.fft.fft(out[50:-50])) ** 2
    g, cosine = 10 ** (gain_db / 20), np.cos(phase + 2 * np.pi * line / 1000 * skew)
    rejection = (1 + 2 * g * cosine + g**2) / (1 - 2 * g * cosine + g**2)
    assert spectrum[line] / spectrum[-line] == pytest.approx(rejection, rel=2e-3)


def test_no_fault_changes_nothing(rng):
    samples = rng.normal(size=40).view(complex)
    for out in apply_phase_noise(samples, 0), add_dc(samples, -np.inf), apply_iq_imbalance(samples):
        assert_array_equal(out, samples)
        assert not np.shares_memory(out, samples)


@pytest.mark.parametrize(("fault", "options"), FAULTS.items())
def test_axes_types_and_empty_input(fault, options, rng, dtype):
    samples = rng.normal(size=(3, 200, 4)).view(complex).astype(dtype)
    before = samples.copy()
    out = fault(samples, **options, **({} if fault is add_dc else {"axis": -2}))
    assert out.dtype == dtype
    assert_allclose(out[0, :, 1], fault(samples[0, :, 1], **options), atol=1e-6)
    assert_array_equal(samples, before)
    assert fault([1, 2], **options).dtype == np.complex128
    for shape in [(0,), (3, 0), (0, 3)]:
        assert fault(np.zeros(shape), **options).shape == shape
    for bad in (1.0, [1, np.nan]):
        with pytest.raises(ValueError, match="samples"):
            fault(bad, **options)


@pytest.mark.parametrize(
    ("fault", "options", "message"),
    [
        (apply_phase_noise, {"linewidth": -1}, "linewidth"),
        (apply_phase_noise, {"linewidth": 100}, "linewidth"),
        (apply_phase_noise, {"rng": -1}, "rng"),
        (apply_phase_noise, {}, "overflow"),
        (add_tone, {"frequency": 700}, "frequency"),
        (add_tone, {"power_db": np.nan}, "power_db"),
        (add_tone, {"signal_power": -1}, "signal_power"),
        (add_dc, {"power_db": np.inf}, "power_db"),
        (add_dc, {"signal_power": 1e300}, "overflow"),
        (apply_iq_imbalance, {"gain_db": 100}, "gain_db"),
        (apply_iq_imbalance, {"phase": 5}, "phase"),
        (apply_iq_imbalance, {"skew": 2}, "skew"),
        (apply_iq_imbalance, {"gain_db": 6, "skew": 0}, "overflow"),
    ],
)
def test_bad_settings(fault, options, message):
    with pytest.raises(ValueError, match=message):
        fault(np.full(9, 3.4e38 + 3.4e38j, np.complex64), **FAULTS[fault] | options)
